"""Starts the daemon of a plan, for `mount`, `clone` and the children of a config."""

import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import click
from setproctitle import setproctitle

from cas.errors import InputError
from cas.util.text import printable
from fsmount.cli.exec_command import run_command
from fsmount.cli.reporting import exit_status
from fsmount.daemon import background
from fsmount.mounts.preflight import hides_files, prepare_mount_point
from fsmount.notice import describe_work, stop_notice
from fsmount.plan.kinds import CLONE
from fsmount.plan.places import holds_clone
from fsmount.plan.settings import Plan
from fsmount.tuning import tune_process

log = logging.getLogger(__name__)


@click.command(hidden=True)
def child() -> int:
    """Mount the plan on standard input, where a config's daemon puts it to keep its secrets."""
    from fsmount.plan.encoding import decode_plan

    return start(decode_plan(sys.stdin.buffer.read()))


def start(plan: Plan, foreground: bool = False, command: Sequence[str] = ()) -> int:
    # The arguments may hold headers and passwords, and any user can list them.
    setproctitle(printable(f"fsmount mount {plan.label} {plan.mount_point}"))
    _check_mount_point(plan)
    describe_work(lambda: f"opening {plan.label}")
    if foreground and not command:
        _serve(plan, None, has_command=False)
        return 0
    stop_notice()  # The daemon starts it again, as it does the waiting.
    serve = partial(_serve, plan, has_command=bool(command))
    pid = background.start(lambda let_go: exit_status(partial(serve, let_go)))
    return _run_and_unmount(plan, command, pid) if command else 0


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


def _serve(plan: Plan, let_go: Callable[[], None] | None, *, has_command: bool) -> None:
    _remove_mount_point_of_child(plan)  # A daemon that was killed has left it.
    tune_process()
    _connect_early(plan)
    from fsmount.daemon.serve import Daemon

    try:
        Daemon(plan, let_go, partial(click.echo, err=has_command)).run()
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
    status = None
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
