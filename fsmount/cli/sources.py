"""`fsmount add`, `remove` and `refresh`."""

import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

from cas.errors import CasError, InputError
from cas.sources.spec import SourceSpec
from cas.util.text import printable, quoted
from fsmount.cli.daemon_requests import Place, command, place_of, results_for
from fsmount.cli.options import (
    PATH,
    as_wrong_usage,
    naming_options,
    option_for,
    settings_in,
    with_options,
)
from fsmount.cli.outputs import print_bazelrc
from fsmount.cli.reporting import FAILED
from fsmount.cli.slips import is_address
from fsmount.mounts.control import Message, ask
from fsmount.mounts.table import Mount, find_mount, mount_at, visible_mounts
from fsmount.plan.checks import OptionError, check_settings, check_source, is_outputs
from fsmount.plan.kinds import CLONE
from fsmount.plan.settings import SETTINGS, SOURCE_SETTINGS

log = logging.getLogger(__name__)

_OF_A_CLONE = {
    "depth": "With --clone, fetch only so many commits.",
    "no_submodules": "With --clone, leave the submodules empty.",
    "writable": "With --clone, keep your commits and edits in DIR.",
}
_POLL_SECONDS = 0.1


def _change(
    mount: Mount,
    edit: Callable[[str], str],
    check: Callable[[Message], None],
    *,
    has_secret: bool = False,
) -> None:
    from fsmount.plan import config_editing as editing

    config = command(mount, {"command": "status"})["config"]
    if config is None:
        raise InputError(f"{mount.path} has a single source; mount with --config to have several")
    with editing.editing(Path(config)) as before:
        editing.save(Path(config), edit(before), has_secret=has_secret)
        try:
            check(command(mount, {"command": "reload"}))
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
@click.option("--clone", is_flag=True, help="Make it a clone, in which git works.")
@with_options([option_for(SETTINGS[name], help=text) for name, text in _OF_A_CLONE.items()])
def add(
    mountpoint: Path,
    name: str,
    source: SourceSpec,
    output_service: Path | None,
    clone: bool,
    **given: Any,
) -> None:
    """Add SOURCE to a running mount as NAME, and to its config file."""
    from fsmount.plan.config_editing import with_source

    if is_address(name):
        raise click.UsageError("the name and the source are in the wrong order")
    mount = mount_at(mountpoint)
    if output_service and not is_outputs(source):
        raise click.UsageError("--output-service goes with the source outputs:")

    more = _clone_settings(source, settings_in(given), is_clone=clone)

    def check(reloaded: Message) -> None:
        if clone:
            if name in reloaded.get("unreached", ()):
                log.warning("added, but it is not mounted yet, as its origin has not answered")
            else:
                _wait_for_clone(mount, name)
            return
        if output_service:
            print_bazelrc(mount, name)
            return
        [result] = command(mount, {"command": "refresh", "path": name})["results"]
        if result.get("may_pass"):
            log.warning("added, but it cannot be reached now: %s", result["error"])
        elif "error" in result:
            raise CasError(result["error"])

    socket = f"unix:{output_service}" if output_service else None
    edit = partial(with_source, name=name, source=source, output_service=socket, **more)
    _change(mount, edit, check, has_secret=source.has_secret)


def _clone_settings(source: SourceSpec, given: dict[str, Any], *, is_clone: bool) -> dict[str, Any]:
    """Returns them as a config has them."""
    if not is_clone:
        if given:
            raise click.UsageError(f"{SETTINGS[next(iter(given))].flag} goes with --clone")
        return {}
    with as_wrong_usage(OptionError):
        check_source(CLONE, source)
        unset = SourceSpec(source.text)
        own = {n: getattr(source, n) for n in SOURCE_SETTINGS}
        check_settings(CLONE, {n: v for n, v in own.items() if v != getattr(unset, n)})
    return {
        "clone": True,
        "depth": given.get("depth"),
        "submodules": False if "no_submodules" in given else None,
        "writable": str(given["writable"]) if "writable" in given else None,
    }


def _wait_for_clone(mount: Mount, name: str) -> None:
    """Waits until it is mounted, and raises if the first attempt at that fails."""
    # A daemon of release 0.2.0 does not tell of failures, so there is nothing to wait for.
    while "clone_errors" in (status := command(mount, {"command": "status"})):
        if error := status["clone_errors"].get(name):
            raise CasError(error)
        if name not in status["clones"]:
            raise CasError(f"{quoted(name)} has been taken out of the config meanwhile")
        found = find_mount(Path(status["clones"][name]))
        if found and ask(found, {"command": "status"}):
            return
        time.sleep(_POLL_SECONDS)


@click.command()
@click.argument("mountpoint", type=PATH)
@click.argument("name")
def remove(mountpoint: Path, name: str) -> None:
    """Remove the source NAME from a running mount, and from its config file."""
    from fsmount.plan.config_editing import without_source

    mount = mount_at(mountpoint)
    source = command(mount, {"command": "status"})["sources"].get(name, {})
    _change(mount, partial(without_source, name=name), lambda _: None)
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
