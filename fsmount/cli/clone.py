"""`fsmount clone`."""

import copy
import glob
import logging
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from cas.errors import CasError, InputError
from cas.sources.git.forge_urls import forge_pages
from cas.sources.spec import SourceSpec
from cas.util.text import without_user
from fsmount.cli import options
from fsmount.cli.exec_command import CommandWithExec
from fsmount.cli.mount import mount, plan_of, start
from fsmount.cli.options import PATH, Parsed
from fsmount.mounts.preflight import clear_dead_mount
from fsmount.plan.clones import as_clone, default_place, parse_depth
from fsmount.plan.settings import CloneOptions, MountPlan

log = logging.getLogger(__name__)

_FROM_MOUNT = {
    *("qualifiers", "ref", "cache_dir", "cache_size", "offline", "timeout", "verify"),
    *("metrics", "foreground", "allow_other", "exec_command", "record", "profile", "max_inodes"),
    "no_prefetch",
}


@click.command(cls=CommandWithExec)
@click.argument("url", shell_complete=PATH.shell_complete)
@click.argument("mountpoint", required=False, shell_complete=PATH.shell_complete)
@click.option(
    "--writable",
    type=PATH,
    metavar="DIR",
    help="Keep your commits and edits in DIR.  [default: in ~/.local/share/fsmount/clones]",
)
@click.option("--depth", type=Parsed("n", parse_depth), help="Fetch only so many commits.")
@click.option("--no-submodules", is_flag=True, help="Leave the submodules empty.")
@click.option("--wait", is_flag=True, help="Return only once the history is there.")
@click.option("--config", type=PATH, help="Take URL for the name of a clone in this file.")
def clone(
    url: str, mountpoint: str | None, foreground: bool, command: Sequence[str], **given: Any
) -> int:
    """Mount the repository at URL as a work tree, whose files are fetched when they are read.

    MOUNTPOINT is made if need be, and is by default named after the repository. The same command
    mounts the clone again, with your commits and edits.
    """
    _refuse_unused(given)
    plan = _configured(url, mountpoint, given) if given["config"] else _plan(url, mountpoint, given)
    assert plan.writable
    writable = Path(os.path.realpath(plan.writable))
    if writable.is_relative_to(os.path.realpath(plan.access.cache_dir)):
        raise InputError("--writable is inside the cache, which may be emptied; choose another")
    if plan.mount_point.is_dir() and os.listdir(plan.mount_point):  # They would seem to be lost.
        raise InputError(f"{plan.mount_point} is not empty; choose another mount point")
    if is_new := not (plan.is_behind_link or os.path.lexists(plan.mount_point)):
        plan.mount_point.mkdir(parents=True)
    try:
        return start(plan, foreground, command)
    except BaseException:
        if is_new:
            with suppress(OSError):
                plan.mount_point.rmdir()
        raise


def _take_options_of_mount() -> list[click.Parameter]:
    """Those that mean nothing here are returned, and are taken only to be refused by name."""
    own, unused = {each.name for each in clone.params}, list[click.Parameter]()
    for each in mount.params:
        if isinstance(each, click.Option) and each.name not in own:
            clone.params.append(option := copy.copy(each))
            option.hidden = each.name not in _FROM_MOUNT
            unused += [option] * option.hidden
    return unused


_UNUSED = _take_options_of_mount()


def _refuse_unused(given: dict[str, Any]) -> None:
    context = click.get_current_context()
    for each in _UNUSED:
        is_given = context.get_parameter_source(each.name or "") is ParameterSource.COMMANDLINE
        if is_given and (each.name, given["overlay"]) != ("overlay", "daemon"):
            raise click.UsageError(f"{each.opts[-1]} does not apply to a clone")
    given["overlay"] = None


def _plan(url: str, mountpoint: str | None, given: dict[str, Any]) -> MountPlan:
    plan = plan_of((url, _name_of(url) if mountpoint is None else mountpoint), given)
    assert plan.source
    with options.as_wrong_usage():
        source = as_clone(plan.source)
    clear_dead_mount(plan.mount_point)
    place = Path(os.path.realpath(plan.mount_point))
    return replace(
        plan,
        source=source,
        writable=plan.writable or _default_writable(source, place),
        overlay="daemon",
        clone=CloneOptions(given["depth"], not given["no_submodules"], given["wait"]),
    )


def _default_writable(source: SourceSpec, mount_point: Path) -> Path:
    """Work would seem lost if a slip in the URL made a new clone in place of an earlier one."""
    writable = default_place("clones", mount_point.name, mount_point, source)
    if not (writable / "clone").exists():
        for url in _earlier_urls(mount_point, writable.parent):
            command = shlex.join(["fsmount", "clone", url, str(mount_point)])
            if source.local_path and Path(os.path.realpath(source.local_path)) == mount_point:
                raise InputError(f"{mount_point} is a clone's mount point; run: {command}")
            log.warning("this is a new clone; for the one that was here before, run: %s", command)
    return writable


def _earlier_urls(mount_point: Path, clones: Path) -> Iterator[str]:
    """Of the clones that were made on `mount_point`, whose folders' names follow from both."""
    for state in clones.glob(f"{glob.escape(mount_point.name[:20])}*/clone"):
        from fsmount.clone.state import State  # Slow to import, and seldom needed.

        with suppress(OSError, CasError):
            url = State.load(state).repository.url
            for each in (url, f"git+{url}"):
                place = default_place("clones", mount_point.name, mount_point, SourceSpec(each))
                if place == state.parent:
                    yield each


def _configured(name: str, mountpoint: str | None, given: dict[str, Any]) -> MountPlan:
    from fsmount.plan.config import load_config

    path, given["config"] = given["config"], None
    if (found := load_config(path).clones.get(name)) is None:
        raise InputError(f"{path} has no source of that name with clone = true")
    if mountpoint or any(
        map(given.get, ("writable", "depth", "no_submodules", "ref", "qualifiers"))
    ):
        raise click.UsageError(f"the options of a clone belong beside it, in {path}")
    given["profile"] = given["profile"] or found.profile
    plan = _plan(found.source.text, str(found.mount_point), given)
    chosen = replace(found.options, waits=given["wait"])
    return replace(
        plan, source=found.source, writable=found.writable, clone=chosen, is_behind_link=True
    )


def _name_of(url: str) -> str:
    """As `git clone` names its directory."""
    if not url.rstrip("/").endswith(".git") and (pages := forge_pages(url)):
        url = pages[0].repository
    text = without_user(url) if ":" in url else os.path.abspath(url)
    name = re.split(r"[/:]", re.sub(r"(/*\.git)?/*$", "", text, count=1))[-1]
    if name in ("", ".", "..") or not url:
        raise click.UsageError("no name for a directory follows from URL; give MOUNTPOINT")
    return name
