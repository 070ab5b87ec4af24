"""`fsmount add`, `remove` and `refresh`."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import click

from cas.errors import CasError, InputError
from cas.sources.spec import SourceSpec
from cas.util.text import printable
from fsmount.cli.daemon_requests import Place, command, place_of, results_for
from fsmount.cli.options import PATH, naming_options, option_for
from fsmount.cli.outputs import print_bazelrc
from fsmount.cli.reporting import FAILED
from fsmount.cli.slips import is_address
from fsmount.mounts.table import Mount, mount_at, visible_mounts
from fsmount.plan.checks import is_outputs
from fsmount.plan.settings import SETTINGS

log = logging.getLogger(__name__)


def _change(
    mount: Mount, edit: Callable[[str], str], check: Callable[[], None], *, has_secret: bool = False
) -> None:
    from fsmount.plan import config_editing as editing

    config = command(mount, {"command": "status"})["config"]
    if config is None:
        raise InputError(f"{mount.path} has a single source; mount with --config to have several")
    with editing.editing(Path(config)) as before:
        editing.save(Path(config), edit(before), has_secret=has_secret)
        try:
            command(mount, {"command": "reload"})
            check()
        except (CasError, KeyboardInterrupt):
            editing.save(Path(config), before)
            with suppress(CasError):  # The first cause is the one to tell.
                command(mount, {"command": "reload"})
            raise


@click.command()
@click.argument("mountpoint", type=PATH)
@click.argument("name")
@naming_options
@option_for(SETTINGS["output_service"])
def add(mountpoint: Path, name: str, source: SourceSpec, output_service: Path | None) -> None:
    """Add SOURCE to a running mount as NAME, and to its config file."""
    from fsmount.plan.config_editing import with_source

    if is_address(name):
        raise click.UsageError("the name and the source are in the wrong order")
    mount = mount_at(mountpoint)
    if output_service and not is_outputs(source):
        raise click.UsageError("--output-service goes with the source outputs:")

    def check() -> None:
        if output_service:
            print_bazelrc(mount, name)
            return
        [result] = command(mount, {"command": "refresh", "path": name})["results"]
        if result.get("may_pass"):
            log.warning("added, but it cannot be reached now: %s", result["error"])
        elif "error" in result:
            raise CasError(result["error"])

    socket = f"unix:{output_service}" if output_service else None
    edit = partial(with_source, name=name, source=source, output_service=socket)
    _change(mount, edit, check, has_secret=source.has_secret)


@click.command()
@click.argument("mountpoint", type=PATH)
@click.argument("name")
def remove(mountpoint: Path, name: str) -> None:
    """Remove the source NAME from a running mount, and from its config file."""
    from fsmount.plan.config_editing import without_source

    mount = mount_at(mountpoint)
    source = command(mount, {"command": "status"})["sources"].get(name, {})
    _change(mount, partial(without_source, name=name), lambda: None)
    if source.get("pins"):
        log.warning("its pins stay; see 'fsmount cache info'")


@click.command()
@click.argument("paths", metavar="[PATH]...", type=PATH, nargs=-1)
def refresh(paths: tuple[Path, ...]) -> int:
    """Ask the origins of the sources at PATH what they are now, and switch to that.

    PATH is a mount point, or anything in one source. Without it, all your mounts are refreshed.
    """
    status = 0
    for result in results_for("refresh", [place_of(path) for path in paths] or _own_mounts()):
        if "error" in result:
            log.error("%s: %s", result["name"], result["error"])
            status = FAILED
        elif result.get("is_clone"):
            click.echo(printable(f"{result['name']}: a clone, which moves with 'git pull'"))
        else:
            change = "" if result["was"] in (None, result["revision"]) else f"{result['was']} -> "
            click.echo(printable(f"{result['name']}: {change}{result['revision']}"))
            for path in result.get("changed_upstream", ()):
                click.echo(printable(f"  edited here, and changed upstream: {path}"))
            if result["pin_is_behind"]:
                log.warning("%s is pinned at an earlier revision; pin it again", result["name"])
    return status


def _own_mounts() -> list[Place]:
    mounts = [mount for mount in visible_mounts() if mount.owner == os.getuid()]
    for mount in mounts:
        if mount.lower:
            log.warning("%s is left as it is, as it has the kernel's overlay", mount.path)
    return [(mount, "") for mount in mounts if not mount.lower]
