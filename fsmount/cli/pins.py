"""`fsmount prefetch`, `pin` and `unpin`."""

import logging
from pathlib import Path

import click

from cas.errors import CasError
from cas.util.text import format_size, printable
from fsmount.cli.daemon_requests import results_for
from fsmount.cli.options import PATH
from fsmount.cli.reporting import FAILED

log = logging.getLogger(__name__)

_paths = click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)


def _gather(command: str, done: str, paths: tuple[Path, ...]) -> int:
    status = 0
    for result in results_for(command, paths):
        if "error" in result:
            log.error("cannot %s %s: %s", command, result["name"], result["error"])
            status = FAILED
        else:
            amount = f"{result['files']:,} files, {format_size(result['bytes'])}"
            click.echo(printable(f"{done} {result['name']}: {amount}"))
    return status


@click.command()
@_paths
def prefetch(paths: tuple[Path, ...]) -> int:
    """Fetch everything at PATH in a mount into the cache."""
    return _gather("prefetch", "fetched", paths)


@click.command()
@_paths
def pin(paths: tuple[Path, ...]) -> int:
    """Fetch everything at PATH in a mount, and keep it until it is unpinned."""
    return _gather("pin", "pinned", paths)


@click.command()
@_paths
def unpin(paths: tuple[Path, ...]) -> None:
    """Remove the pins at and below PATH. 'fsmount cache prune --pin' needs no mount."""
    for path in paths:
        results = [result for result in results_for("unpin", [path]) if result.get("count")]
        if not results:
            raise CasError(f"nothing is pinned at or below {path}; see 'fsmount cache info'")
        for result in results:
            click.echo(printable(f"unpinned {result['name']}"))
