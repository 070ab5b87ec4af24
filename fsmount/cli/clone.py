"""`fsmount clone`."""

import glob
import logging
import os
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from cas.errors import CasError, InputError
from cas.sources.git.forge_urls import forge_pages
from cas.sources.spec import SourceSpec
from cas.util.text import without_user
from fsmount.cli import options, slips
from fsmount.cli.exec_command import CommandWithExec
from fsmount.cli.options import PATH, as_wrong_usage, option_for, with_options
from fsmount.cli.starting import start
from fsmount.mounts.preflight import clear_dead_mount
from fsmount.plan.checks import OptionError
from fsmount.plan.kinds import CLONE
from fsmount.plan.places import CLONE_FOLDER, default_writable
from fsmount.plan.resolve import resolve, resolve_named_clone
from fsmount.plan.settings import ALL_SETTINGS, Plan

log = logging.getLogger(__name__)

_HELP = {
    "writable": "Keep your commits and edits in DIR.  [default: in ~/.local/share/fsmount/clones]",
    "config": "Take URL for the name of a clone in this file.",
}


def _options() -> Iterator[Callable[[Any], Any]]:
    """Yields all options. Those that a clone lacks are hidden, and are refused by name."""
    for name, each in ALL_SETTINGS.items():
        yield option_for(each, help=_HELP.get(name, each.help), hidden=CLONE not in each.kinds)
    yield from (*options.REF_OPTIONS, *options.PROCESS_OPTIONS)
    yield from (*options.remote_options(), *options.ORIGIN_OPTIONS)
    yield options.mirror_option(hidden=True)


@click.command(cls=CommandWithExec)
@click.argument("url", shell_complete=PATH.shell_complete)
@click.argument("mountpoint", required=False, shell_complete=PATH.shell_complete)
@with_options(list(_options()))
def clone(
    url: str, mountpoint: str | None, foreground: bool, command: Sequence[str], **given: Any
) -> int:
    """Mount the repository at URL as a work tree, whose files are fetched when they are read.

    MOUNTPOINT is made if need be, and is by default named after the repository. The same command
    mounts the clone again, with your commits and edits.
    """
    with as_wrong_usage(OptionError):
        plan = _plan(url, mountpoint, given)
    if is_new := not (plan.is_child or os.path.lexists(plan.mount_point)):
        plan.mount_point.mkdir(parents=True)
    try:
        return start(plan, foreground, command)
    except BaseException:
        if is_new:
            with suppress(OSError):
                plan.mount_point.rmdir()
        raise


def _plan(url: str, mountpoint: str | None, given: dict[str, Any]) -> Plan:
    settings = options.settings_in(given)
    if "config" in settings:
        if mountpoint:
            raise OptionError("a clone of a config has its own mount point; leave MOUNTPOINT out")
        return resolve_named_clone(url, options.take_source("", given), settings)
    mountpoint = _name_of(url) if mountpoint is None else mountpoint
    slips.check_mount_words((url, mountpoint), has_config=False)
    plan = resolve(PATH(mountpoint), source := options.take_source(url, given), settings, CLONE)
    clear_dead_mount(plan.mount_point)
    if "writable" not in settings and plan.writable and not (plan.writable / CLONE_FOLDER).exists():
        _mention_earlier_clones(source, plan.mount_point, plan.writable.parent)
    return plan


def _mention_earlier_clones(source: SourceSpec, mount_point: Path, clones: Path) -> None:
    """Names earlier clones, whose work would seem lost after a slip in the URL."""
    for url in _earlier_urls(mount_point, clones):
        command = shlex.join(["fsmount", "clone", url, str(mount_point)])
        if source.local_path and Path(os.path.realpath(source.local_path)) == mount_point:
            raise InputError(f"{mount_point} is a clone's mount point; run: {command}")
        log.warning("this is a new clone; for the one that was here before, run: %s", command)


def _earlier_urls(mount_point: Path, clones: Path) -> Iterator[str]:
    """Finds the clones that were made on `mount_point`, whose folders' names follow from both."""
    for state in clones.glob(f"{glob.escape(mount_point.name[:20])}*/{CLONE_FOLDER}"):
        from fsmount.clone.state import State  # Slow to import, and seldom needed.

        with suppress(OSError, CasError):
            url = State.load(state).repository.url
            for each in (url, f"git+{url}"):
                place = default_writable(CLONE, mount_point.name, mount_point, SourceSpec(each))
                if place == state.parent:
                    yield each


def _name_of(url: str) -> str:
    """Names the directory as `git clone` does."""
    if not url.rstrip("/").endswith(".git") and (pages := forge_pages(url)):
        url = pages[0].repository
    text = without_user(url) if ":" in url else os.path.abspath(url)
    name = re.split(r"[/:]", re.sub(r"(/*\.git)?/*$", "", text, count=1))[-1]
    if name in ("", ".", "..") or not url:
        raise click.UsageError("no name for a directory follows from URL; give MOUNTPOINT")
    return name
