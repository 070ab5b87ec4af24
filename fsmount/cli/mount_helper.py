"""`mount.fsmount`, which mount(8) runs for fstab, .mount units and `mount -t fsmount`."""

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import click

from cas.sources.spec import SourceSpec
from cas.util.text import quoted
from fsmount.cli.mount import mount
from fsmount.cli.reporting import FAILED, WRONG_USAGE, exit_status
from fsmount.logs import log_to_terminal
from fsmount.mounts.automount import clear_when_dead, is_automounted
from fsmount.mounts.control import ask
from fsmount.mounts.table import find_mount

# Meant for mount(8) or systemd, or true of our mounts anyway.
_NOT_OURS = re.compile(
    r"r[ow]|defaults|(no)?(auto|suid|dev|exec|users?|atime|diratime|fail)|relatime|async|owner|"
    r"_netdev|[xX]-.*|(comment|user)=.*"
)
_SYSTEM_CACHE = "/var/cache/fsmount"
_MOUNT_FAILURE, _MOUNT_USAGE = 32, 1  # The exit statuses of mount(8).


def _flags(options: str, *, is_sloppy: bool) -> Iterator[str]:
    known = {flag for each in mount.params for flag in each.opts} - {"--exec", "--foreground"}
    for option in re.findall(r'(?:"[^"]*"|[^,])+', options):
        name, equals, value = option.replace('"', "").partition("=")
        if (flag := "--" + name.lower().replace("_", "-")) in known:
            yield flag + equals + value
        elif not _NOT_OURS.fullmatch(option) and not is_sloppy:
            raise click.UsageError(f"{quoted(name)} is not an option of 'fsmount mount'")


def _is_mounted(mount_point: Path, source: str) -> bool:
    """Whether the source is mounted there. `mount -a` cannot tell, as it sees fuse.fsmount."""
    status = (found := find_mount(mount_point)) and ask(found, {"command": "status"})
    wanted = (source, str(SourceSpec(source).anchored(Path.cwd())))
    return bool(status and (status["config"] or status["source"]) in wanted)


@click.command("mount.fsmount")
@click.argument("source")
@click.argument("mountpoint")
@click.option("-o", "options", multiple=True, help="Long options of 'fsmount mount', with commas.")
@click.option("-s", "is_sloppy", is_flag=True, help="Ignore unknown options.")
@click.option("-f", "is_fake", is_flag=True, help="Check the options, and mount nothing.")
@click.option("-n", "-v", is_flag=True, expose_value=False, help="Ignored.")
@click.option("-t", expose_value=False, help="Ignored.")
def _helper(
    source: str, mountpoint: str, options: tuple[str, ...], is_sloppy: bool, is_fake: bool
) -> object:
    """Mount SOURCE on MOUNTPOINT for fstab, a .mount unit or 'mount -t fsmount'.

    \b
    A line of /etc/fstab:
      https://example.com/repo.git /mnt/repo fsmount ref=main,allow_other,_netdev 0 0
    """
    flags = list(_flags(",".join(options), is_sloppy=is_sloppy))
    if "ro" in ",".join(options).split(",") and any(f.startswith("--writable=") for f in flags):
        raise click.UsageError("'ro' does not go with 'writable'")
    configs = [flag.removeprefix("--config=") for flag in flags if flag.startswith("--config=")]
    if is_fake or _is_mounted(Path(mountpoint), configs[-1] if configs else source):
        return 0
    os.environ.setdefault("PATH", "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin")
    if os.geteuid() == 0 and "HOME" not in os.environ:  # At boot.
        os.environ.setdefault("FSMOUNT_CACHE_DIR", _SYSTEM_CACHE)
    words = [*flags, "--", *([] if configs else [source]), mountpoint]
    if "x-systemd.automount" in ",".join(options).split(",") or is_automounted(Path(mountpoint)):
        clear_when_dead(Path(mountpoint))
    return mount.main(words, "fsmount mount", standalone_mode=False)


def main() -> None:
    log_to_terminal()
    status = exit_status(lambda: _helper.main(standalone_mode=False))
    sys.exit({FAILED: _MOUNT_FAILURE, WRONG_USAGE: _MOUNT_USAGE}.get(status, status))
