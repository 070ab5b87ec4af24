"""`fsmount restart`."""

import logging
import os
import sys
from pathlib import Path

import click

from cas.errors import CasError
from fsmount.cli.daemon_requests import command
from fsmount.cli.options import PATH
from fsmount.cli.reporting import FAILED
from fsmount.mounts.table import Mount, mount_at, visible_mounts

log = logging.getLogger(__name__)


class _UnsupportedError(CasError):
    """No daemon of this mount could be replaced, which is no failure of `--all`."""


@click.command()
@click.argument("mountpoint", type=PATH, required=False)
@click.option("--all", "every", is_flag=True, help="Each of your mounts; for root, everyone's.")
@click.option("--only-from", type=PATH, metavar="DIR", help="Only daemons that run from below DIR.")
def restart(mountpoint: Path | None, every: bool, only_from: Path | None) -> int:
    """Put a daemon of this fsmount under a mount, while programs go on using it.

    This upgrades a mount, and applies all of its config. If the new daemon cannot start, the old
    one serves on.
    """
    if (mountpoint is None) != every:
        raise click.UsageError("give MOUNTPOINT or --all")
    mounts = [mount_at(mountpoint)] if mountpoint else _own_mounts()
    status = 0
    for mount in mounts:
        try:
            _restart(mount, only_from)
        except CasError as error:
            log.error("%s: %s", mount.path, error)
            if not (every and isinstance(error, _UnsupportedError)):
                status = FAILED
    return status


def _own_mounts() -> list[Mount]:
    """A daemon comes once, however often its mount has been bound."""
    own = [each for each in visible_mounts() if os.geteuid() in (0, each.owner)]
    return list({each.device: each for each in reversed(own)}.values())[::-1]


def _restart(mount: Mount, only_from: Path | None) -> None:
    before = command(mount, {"command": "status"})
    if "restarts" not in before:
        raise _UnsupportedError("its daemon is too old to be restarted; unmount, and mount again")
    if only_from and not Path(before["installation"]).is_relative_to(only_from):
        return
    program = [sys.executable, "-P", "-m", "fsmount"]
    answer = command(mount, {"command": "restart", "pid": before["pid"], "program": program})
    if answer.get("is_unsupported"):
        raise _UnsupportedError(
            "a clone, Bazel's outputs and the daemon's overlay cannot be restarted; "
            "unmount, and mount again"
        )
    if warning := answer.get("warning"):
        log.warning("%s: %s", mount.path, warning)
    after = command(mount, {"command": "status"})
    if after["offline"] != before["offline"] and (after["clones"] or after["outputs"]):
        log.warning(
            "%s: its clones and outputs stay as they were until they are mounted again", mount.path
        )
