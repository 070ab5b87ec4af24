"""`fsmount clone`."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from typing import Any

import click

from cas.sources.git.forge_urls import forge_pages
from cas.util.text import without_user
from fsmount.cli import options, slips
from fsmount.cli.earlier_clones import earlier_clone_set_aside, mention_earlier_clone
from fsmount.cli.exec_command import CommandWithExec
from fsmount.cli.options import PATH, as_wrong_usage, option_for, with_options
from fsmount.cli.starting import start
from fsmount.mounts.preflight import clear_dead_mount
from fsmount.plan.checks import OptionError
from fsmount.plan.kinds import CLONE
from fsmount.plan.places import holds_clone
from fsmount.plan.resolve import resolve, resolve_named_clone
from fsmount.plan.settings import ALL_SETTINGS, Plan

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
@click.option(
    "--fresh", is_flag=True, help="Make a new clone. An earlier one is kept only if it has work."
)
@with_options(list(_options()))
def clone(
    url: str,
    mountpoint: str | None,
    fresh: bool,
    foreground: bool,
    command: Sequence[str],
    **given: Any,
) -> int:
    """Mount the repository at URL as a work tree, whose files are fetched when they are read.

    MOUNTPOINT is made if need be, and is by default named after the repository. The same command
    mounts the clone again, with your commits and edits; 'fsmount clones' lists them all.
    """
    with as_wrong_usage(OptionError):
        plan = _plan(url, mountpoint, given, is_fresh=fresh)
    if is_new := not (plan.is_child or os.path.lexists(plan.mount_point)):
        plan.mount_point.mkdir(parents=True)
    try:
        with earlier_clone_set_aside(plan) if fresh else nullcontext():
            return start(plan, foreground, command)
    except BaseException:
        if is_new:
            with suppress(OSError):
                plan.mount_point.rmdir()
        raise


def _plan(url: str, mountpoint: str | None, given: dict[str, Any], *, is_fresh: bool) -> Plan:
    settings = options.settings_in(given)
    if "config" in settings:
        if mountpoint:
            raise OptionError("a clone of a config has its own mount point; leave MOUNTPOINT out")
        return resolve_named_clone(url, options.take_source("", given), settings)
    mountpoint = _name_of(url) if mountpoint is None else mountpoint
    slips.check_mount_words((url, mountpoint), has_config=False)
    plan = resolve(PATH(mountpoint), options.take_source(url, given), settings, CLONE)
    clear_dead_mount(plan.mount_point)
    is_new = plan.writable and not holds_clone(plan.writable)
    if is_new and "writable" not in settings and not is_fresh:
        mention_earlier_clone(plan)
    return plan


def _name_of(url: str) -> str:
    """Names the directory as `git clone` does."""
    if not url.rstrip("/").endswith(".git") and (pages := forge_pages(url)):
        url = pages[0].repository
    text = without_user(url) if ":" in url else os.path.abspath(url)
    name = re.split(r"[/:]", re.sub(r"(/*\.git)?/*$", "", text, count=1))[-1]
    if name in ("", ".", "..") or not url:
        raise click.UsageError("no name for a directory follows from URL; give MOUNTPOINT")
    return name
