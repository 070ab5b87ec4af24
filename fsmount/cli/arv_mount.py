"""`fsmount-arv-mount`: arv-mount's command line, translated into ours."""

import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from cas.cache.directory import MIN_SIZE
from cas.clients.arvados.identifiers import is_collection, is_project
from cas.util.text import quoted
from fsmount.cli.exec_command import CommandWithExec
from fsmount.cli.mount import mount
from fsmount.cli.options import PATH, with_options
from fsmount.cli.reporting import exit_status
from fsmount.cli.unmount import unmount
from fsmount.logs import log_to_terminal
from fsmount.mounts.table import Mount, detach, find_mount, mount_table

log = logging.getLogger(__name__)

_KINDS = {
    "home": "your home project",
    "shared": "what others share with you",
    "by_id": "collections and projects by UUID or portable data hash",
    "by_pdh": "collections by portable data hash",
    "by_tag": "collections by tag",
}
_READ_ONLY = "fsmount mounts Keep read-only; store files with 'fsmount keep put'"
_REFUSED = {
    "mount_tmp": _READ_ONLY,
    "filters": "every record is listed",
    "subtype": "the type of the mount is always fuse.fsmount",
}
# These tune parts of arv-mount that have no counterpart here.
_IGNORED_FLAGS = "--read-only --debug --disk-cache --ram-cache --disable-event-listening"
_IGNORED_VALUES = "--retries --directory-cache --storage-classes --unmount-timeout"


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


class _Command(CommandWithExec):
    """As in arv-mount, `--` ends the command of --exec, so that the mount point can follow."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if "--exec" in args and "--" in args[(start := args.index("--exec")) :]:
            end = args.index("--", start)
            args = [*args[:start], *args[end:], *args[start:end]]
        return super().parse_args(ctx, args)


def _generated_options() -> Iterator[Callable[[Any], Any]]:
    for kind, what in _KINDS.items():
        yield click.option(_flag(kind), is_flag=True, help=f"Only {what}.")
    for kind in _KINDS:
        text = f"{_flag(kind)} as NAME."
        yield click.option(_flag(f"mount_{kind}"), multiple=True, metavar="NAME", help=text)
    for name in _REFUSED:
        yield click.option(_flag(name), multiple=True, hidden=True)
    for flag in f"{_IGNORED_FLAGS} {_IGNORED_VALUES}".split():
        is_flag = flag in _IGNORED_FLAGS.split()
        yield click.option(flag, is_flag=is_flag, hidden=True, expose_value=False)


@click.command(cls=_Command, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="fsmount")
@click.argument("mountpoint", type=PATH)
@click.option("--all", is_flag=True, help="by_id, by_tag, home and shared.  [default]")
@click.option("--custom", is_flag=True, help="Only what --mount-* options name.")
@click.option("--collection", metavar="UUID_OR_PDH", help="Only this collection.")
@click.option("--project", metavar="UUID", help="Only this project.")
@with_options(list(_generated_options()))
@click.option(
    "--refresh-time",
    type=click.IntRange(0),
    metavar="SECONDS",
    help="How stale a listing may be.  [default: 15]",
)
@click.option("--fsns", metavar="TEXT", help="What stands for / in names.")
@click.option("--disk-cache-dir", type=PATH, help="Keep the cache in fsmount/ below this.")
@click.option("--file-cache", type=int, metavar="BYTES", help="The size of --disk-cache-dir.")
@click.option("--encoding", default="utf-8", hidden=True)
@click.option("--read-write", is_flag=True, hidden=True)
@click.option("--logfile", hidden=True)
@click.option("--crunchstat-interval", hidden=True)
@click.option("--allow-other", is_flag=True, help="Let other users read the mount.")
@click.option("--foreground", is_flag=True, help="Stay in the foreground.")
@click.option("--replace", is_flag=True, help="First unmount any FUSE mount on MOUNTPOINT.")
@click.option("--unmount", is_flag=True, help="Only do that.")
@click.option("--unmount-all", is_flag=True, help="Only unmount FUSE mounts on or below it.")
@click.option("--exec", "exec_command", metavar="COMMAND...", help="Run this, then unmount.")
def _arv_mount(mountpoint: Path, command: Sequence[str], **given: Any) -> object:
    """Mount an Arvados cluster on MOUNTPOINT, read-only, with the options of arv-mount."""
    for name, cause in _REFUSED.items():
        if given[name]:
            raise click.UsageError(f"{_flag(name)} is not supported: {cause}")
    if given["encoding"].lower().replace("-", "") != "utf8":
        raise click.UsageError("--encoding is not supported: names are always UTF-8")
    words = [*_source(given), *_options(given), str(mountpoint)]
    if given["replace"] or given["unmount"] or given["unmount_all"]:
        _clear(mountpoint, below=given["unmount_all"])
    if given["unmount"] or given["unmount_all"]:
        return 0
    if given["read_write"]:  # Crunch passes it for every container, though most only read.
        log.warning("--read-write is ignored: %s", _READ_ONLY)
    for name in filter(given.get, ("logfile", "crunchstat_interval")):
        log.warning("%s is ignored; 'fsmount status' has the counts and names the log", _flag(name))
    words += ["--exec", *command] if command else []
    return mount.main(words, "fsmount mount", standalone_mode=False)


def _source(given: dict[str, Any]) -> list[str]:
    modes = [name for name in ("all", "custom", "collection", "project", *_KINDS) if given[name]]
    named = [(name, kind) for kind in _KINDS for name in given[f"mount_{kind}"]]
    if named and "custom" not in modes:
        modes.append("mount_*")
    if len(modes) > 1:
        raise click.UsageError(f"{_flag(modes[0])} cannot be combined with {_flag(modes[1])}")
    if modes == ["custom"] and not named:
        raise click.UsageError("--custom needs at least one --mount-* option")
    for name, _ in named:
        if "=" in name:
            raise click.UsageError(f"the name {quoted(name)} may not have '=' in it")
    for name, fits in (("collection", is_collection), ("project", is_project)):
        if given[name] is not None:
            if not fits(given[name].strip().lower()):
                raise click.UsageError(f"{quoted(given[name])} does not name a {name}")
            return [f"keep:{given[name]}"]
    kind = modes[0] if modes and modes[0] in _KINDS else ""
    return [f"keep:{kind}", *(f"--qualifier=keep.mount.{name}={each}" for name, each in named)]


def _options(given: dict[str, Any]) -> Iterator[str]:
    yield from (_flag(name) for name in ("allow_other", "foreground") if given[name])
    if given["refresh_time"] is not None:
        yield f"--max-staleness={max(given['refresh_time'], 1)}"
    if given["fsns"]:
        yield f"--qualifier=keep.slash={given['fsns']}"
    if given["disk_cache_dir"]:
        yield f"--cache-dir={given['disk_cache_dir'] / 'fsmount'}"
        if given["file_cache"]:  # Not for the usual cache, which other mounts share.
            yield f"--cache-size={max(given['file_cache'], MIN_SIZE)}"


def _clear(top: Path, *, below: bool) -> None:
    """Unmounts any FUSE mount, as the one to be replaced may be arv-mount's own."""
    real = Path(os.path.realpath(top))
    for path, _, kind, *_ in reversed(list(mount_table())):
        is_meant = path == real or (below and real in path.parents)
        if is_meant and kind.partition(b".")[0] == b"fuse":
            if find_mount(path):
                unmount.main(["--lazy", str(path)], "fsmount unmount", standalone_mode=False)
            else:
                detach(Mount(path, "", os.getuid()), lazy=True)


def main() -> None:
    log_to_terminal()
    sys.exit(exit_status(lambda: _arv_mount.main(standalone_mode=False)))
