"""Starts the daemon of a plan, for `mount`, `clone` and the children of a config."""

import logging
import os
import signal
import stat
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import click
from setproctitle import setproctitle

from cas.errors import CasError, InputError
from cas.util.text import printable
from fsmount.cli.exec_command import run_command
from fsmount.cli.reporting import exit_status
from fsmount.daemon import background
from fsmount.keeper.link import Link
from fsmount.mounts.control import ask
from fsmount.mounts.preflight import hides_files, prepare_mount_point
from fsmount.mounts.stopping import terminate
from fsmount.mounts.table import find_mount
from fsmount.notice import describe_work, stop_notice
from fsmount.plan.kinds import CLONE, KEPT
from fsmount.plan.places import holds_clone
from fsmount.plan.settings import Plan
from fsmount.tuning import tune_process

log = logging.getLogger(__name__)

_FUSE_DEVICE = os.makedev(10, 229)


@click.command(hidden=True)
def child() -> int:
    """Mount the plan on standard input, where a config's daemon puts it to keep its secrets."""
    from fsmount.plan.encoding import decode_plan

    return start(decode_plan(sys.stdin.buffer.read()))


def start(plan: Plan, foreground: bool = False, command: Sequence[str] = ()) -> int:
    # The arguments may hold headers and passwords, and any user can list them.
    setproctitle(printable(f"fsmount mount {plan.label} {plan.mount_point}"))
    if plan.descriptor is not None:
        _check_descriptor(plan, plan.descriptor, has_command=bool(command))
    elif _is_still_served(plan, is_replaced=foreground or bool(command)):
        return 0
    else:
        _check_mount_point(plan)
    describe_work(lambda: f"opening {plan.label}")
    if foreground and not command and plan.kind in KEPT:
        stop_notice()
        background.start_under_keeper(
            lambda link: exit_status(partial(_serve, plan, None, has_command=False, link=link))
        )
    if foreground and not command:
        _serve(plan, None, has_command=False)
        return 0
    stop_notice()  # The daemon starts it again, as it does the waiting.
    serve = partial(_serve, plan, has_command=bool(command))
    pid = background.start(lambda let_go: exit_status(partial(serve, let_go)))
    return _run_and_unmount(plan, command, pid) if command else 0


def _check_descriptor(plan: Plan, descriptor: int, *, has_command: bool) -> None:
    if has_command:
        raise click.UsageError("--exec needs a directory as the mount point, not a descriptor")
    try:
        status = os.fstat(descriptor)
    except OSError:
        raise InputError(f"{plan.mount_point} is not open") from None
    if descriptor <= 2 or not stat.S_ISCHR(status.st_mode) or status.st_rdev != _FUSE_DEVICE:
        raise InputError(f"{plan.mount_point} must be the FUSE device, on a descriptor above 2")
    os.set_inheritable(descriptor, False)


def _is_still_served(plan: Plan, *, is_replaced: bool) -> bool:
    """Whether this command made the mount before, and a daemon of that has crashed since.

    A script may take such a mount for dead. One that needs a daemon of its own has it replaced.
    """
    if plan.kind not in KEPT or (mount := find_mount(plan.mount_point)) is None:
        return False
    from fsmount.plan.encoding import digest_of_command

    answer = ask(mount, {"command": "is-rerun", "digest": digest_of_command(plan)})
    if not answer or not answer.get("is_rerun"):
        return False
    if is_replaced:
        terminate(mount)
    return not is_replaced


def _check_mount_point(plan: Plan) -> None:
    path = plan.mount_point
    prepare_mount_point(path, allow_other=plan.allow_other, may_be_absent=plan.is_child)
    for inner, what in (
        (plan.cache_dir, "the cache"),
        (plan.lock, "the lock file"),
        (plan.output_service, "the socket"),
    ):
        if inner and Path(os.path.realpath(inner)).is_relative_to(path):
            raise InputError(f"{what} is inside the mount point; choose another mount point")
    is_new_clone = plan.kind == CLONE and plan.writable and not holds_clone(plan.writable)
    if is_new_clone and hides_files(path, None):  # They would seem to be lost.
        raise InputError(f"{path} is not empty; choose another mount point")
    if hides_files(path, plan.source.local_path if plan.source else None):
        log.warning("%s is not empty; its files are hidden until you unmount", path)


def _serve(
    plan: Plan, let_go: Callable[[], None] | None, *, has_command: bool, link: Link | None = None
) -> None:
    _remove_mount_point_of_child(plan)  # A daemon that was killed has left it.
    tune_process()
    _connect_early(plan)
    from fsmount.daemon.keeping import Keeping
    from fsmount.daemon.serve import Daemon

    try:
        Daemon(plan, let_go, partial(click.echo, err=has_command), Keeping(link)).run()
    finally:
        _remove_mount_point_of_child(plan)


def _remove_mount_point_of_child(plan: Plan) -> None:
    if plan.is_child:
        with suppress(OSError):
            plan.mount_point.rmdir()


def _connect_early(plan: Plan) -> None:
    """Starts to connect, so that the handshakes go on while the daemon is imported."""
    source = plan.source
    remote = source and (source.remote or plan.remote)
    if source and remote and not plan.offline and source.text.lower() != "cas:":
        from cas.clients.reapi.connection import connect_early

        connect_early(remote)


def _run_and_unmount(plan: Plan, command: Sequence[str], daemon: int) -> int:
    status, mount = None, find_mount(plan.mount_point)
    try:
        background.allow_interrupts()
        has_assets = plan.source and plan.source.scheme == "cnb"
        status = run_command(command, {"CNB_ASSETS": str(plan.mount_point)} if has_assets else {})
        return status
    finally:
        if plan.record:
            from fsmount.cli.daemon_requests import end_recording

            end_recording(plan.mount_point, has_failed=status != 0)
        os.kill(daemon, signal.SIGTERM)
        os.waitpid(daemon, 0)
        if mount and plan.kind in KEPT:
            with suppress(CasError):
                terminate(mount, only_restarted=True)
