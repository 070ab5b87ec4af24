"""`fsmount prefetch`, `pin` and `unpin`."""

import logging
from base64 import b64encode
from collections.abc import Iterable
from pathlib import Path

import click

from cas.errors import CasError
from cas.util.text import format_size, printable, read_saved_text
from fsmount.cli.daemon_requests import Place, place_of, places_below, results_for
from fsmount.cli.options import PATH
from fsmount.cli.reporting import FAILED

log = logging.getLogger(__name__)

_paths = click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)


def _gather(command: str, done: str, places: Iterable[Place], **more: str) -> int:
    status = 0
    for result in results_for(command, places, **more):
        if "error" in result:
            log.error(
                "cannot %s %s: %s", command.partition("-")[0], result["name"], result["error"]
            )
            status = FAILED
        else:
            amount = f"{result['files']:,} files, {format_size(result['bytes'])}"
            click.echo(printable(f"{done} {result['name']}: {amount}"))
    return status


@click.command()
@_paths
@click.option(
    "--profile", type=PATH, metavar="FILE", help="Fetch only the paths in FILE, taken from PATH."
)
def prefetch(paths: tuple[Path, ...], profile: Path | None) -> int:
    """Fetch everything at PATH in a mount into the cache."""
    if profile is None:
        return _gather("prefetch", "fetched", places_below(paths))
    from fsmount.view.profiles.lines import MAX_BYTES, parse_profile

    parse_profile(text := read_saved_text(profile, MAX_BYTES), profile)
    places = [place_of(path) for path in paths]
    return _gather("prefetch-profile", "fetched", places, profile=b64encode(text).decode())


@click.command()
@_paths
def pin(paths: tuple[Path, ...]) -> int:
    """Fetch everything at PATH in a mount, and keep it until it is unpinned."""
    return _gather("pin", "pinned", places_below(paths))


@click.command()
@_paths
def unpin(paths: tuple[Path, ...]) -> None:
    """Remove the pins at and below PATH. 'fsmount cache prune --pin' needs no mount."""
    for path in paths:
        results = [each for each in results_for("unpin", places_below([path])) if each.get("count")]
        if not results:
            raise CasError(f"nothing is pinned at or below {path}; see 'fsmount cache info'")
        for result in results:
            click.echo(printable(f"unpinned {result['name']}"))
