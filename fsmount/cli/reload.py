"""`fsmount reload`."""

import logging
from contextlib import suppress
from pathlib import Path

import click

from cas.errors import CasError
from fsmount.cli.daemon_requests import command
from fsmount.cli.options import PATH
from fsmount.mounts.control import ask
from fsmount.mounts.table import Mount, mount_at, visible_mounts
from fsmount.plan.kinds import OF_THE_KERNEL

log = logging.getLogger(__name__)


@click.command()
@click.argument("mountpoint", type=PATH, required=False)
@click.option("--pid", type=int, metavar="PID", help="Name the mount by its daemon, for systemd.")
def reload(mountpoint: Path | None, pid: int | None) -> None:
    """Read a mount's config again.

    If the config is refused, or a source that has changed in it, this says why and fails, and the
    mount stays as it was.
    """
    if (mountpoint is None) == (pid is None):
        raise click.UsageError("give MOUNTPOINT or --pid")
    mount = mount_at(mountpoint) if mountpoint else _served_by(pid)
    answer = command(mount, {"command": "reload"})
    if names := answer.get("unreached"):
        log.warning("not checked, for lack of an answer: %s", ", ".join(names))
    if names := answer.get("unapplied"):
        is_enough = set(OF_THE_KERNEL).isdisjoint(names)
        remedy = "run 'fsmount restart'" if is_enough else "unmount and mount again"
        log.warning("to apply %s, %s", ", ".join(names), remedy)


def _served_by(pid: int | None) -> Mount:
    for mount in visible_mounts():
        with suppress(CasError):  # Another daemon's trouble is not this one's.
            if (status := ask(mount, {"command": "status"})) and pid in (
                status["pid"],
                status.get("keeper_pid"),
            ):
                return mount
    raise CasError(f"process {pid} is not a daemon of yours that answers; see 'fsmount status'")
