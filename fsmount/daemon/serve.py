"""Runs one mount, from opening its sources to unmounting."""

import logging
import signal
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from cas.errors import CasError
from cas.fetching.retry import on_disk
from cas.util.threads import run_blocking
from fsmount.access import open_access
from fsmount.daemon.content import open_content
from fsmount.daemon.notify import Supervisor
from fsmount.fs.binding import why_not_openless
from fsmount.fs.kind import MountKind, class_of
from fsmount.logs import log_path, log_to_file, open_log
from fsmount.mounts.control import new_socket_path
from fsmount.mounts.table import Mount, find_mount
from fsmount.notice import stop_notice
from fsmount.plan.settings import Plan
from fsmount.workspace.workspace import Workspace

if TYPE_CHECKING:
    from fsmount.daemon.commands import Commands

log = logging.getLogger(__name__)

_READ_AHEAD_KB = 1024


class Daemon:
    """The process that serves one mount, and obeys signals."""

    def __init__(
        self, plan: Plan, let_go: Callable[[], None] | None, tell: Callable[[str], None]
    ) -> None:
        """In the background, `let_go` leaves the terminal once the mount is usable.

        Just before that, `tell` is given the mount's instructions for the user.
        """
        self._tell = tell
        self._plan = plan
        self._let_go = let_go
        self._supervisor = Supervisor()
        self._mounted: Workspace | None = None
        self._had_ctrl_c = False
        # A signal ends this if it can, as a mount may need its sources in order to close.
        self._serving: trio.CancelScope | None = None

    def run(self) -> None:
        trio.run(self._run_until_signal)
        if self._mounted is None:
            if self._had_ctrl_c or signal.SIGINT in signal.sigpending():
                raise KeyboardInterrupt
            raise CasError("interrupted before the mount was ready")

    async def _run_until_signal(self) -> None:
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            async with trio.open_nursery() as nursery:

                async def obey_signals() -> None:
                    async for number in signals:
                        self._had_ctrl_c |= number == signal.SIGINT
                        if number != signal.SIGHUP or self._plan.config is None:
                            (self._serving or nursery.cancel_scope).cancel()
                        elif self._mounted:
                            nursery.start_soon(_reload, self._mounted)

                nursery.start_soon(obey_signals)
                await self._serve()
                nursery.cancel_scope.cancel()

    async def _serve(self) -> None:
        """Starts the mount, answers the kernel until it is unmounted, and undoes each step."""
        plan = self._plan
        streams, guesses = plan.verify == "streaming", not plan.no_prefetch
        async with (
            open_access(plan, serves_unverified=streams, prefetches=guesses) as context,
            class_of(plan.kind).open(plan, partial(open_content, plan, context)) as mount,
        ):
            from fsmount.daemon.commands import Commands
            from fsmount.fs.connection import attached, serve_requests

            commands, (path, label) = Commands(mount), mount.attachment()
            if plan.is_child:
                await run_blocking(partial(path.mkdir, parents=True, exist_ok=True))
            with (
                _serving_metrics(plan, commands),
                attached(
                    mount.filesystem, path, label, allow_other=plan.allow_other, noexec=plan.noexec
                ),
            ):
                async with trio.open_nursery() as nursery:
                    self._serving = nursery.cancel_scope
                    nursery.start_soon(mount.content.dating.recorder.run)
                    nursery.start_soon(self._make_usable, mount, commands, nursery)
                    await serve_requests(mount.filesystem, plan.max_inodes)
                    nursery.cancel_scope.cancel()

    async def _make_usable(
        self, mount: MountKind, commands: "Commands", nursery: trio.Nursery
    ) -> None:
        """Takes the steps that need the filesystem to answer, and then says that it is ready."""
        from fsmount.daemon.control_server import serve_control

        await mount.filesystem.date_root()
        await mount.filesystem.initialised.wait()
        if (listed := find_mount(path := mount.attachment()[0])) is None:
            raise CasError(f"{path} was unmounted while it was being mounted")
        _raise_read_ahead(listed)
        await mount.start(nursery, listed)
        await nursery.start(serve_control, new_socket_path(listed), commands.answer)
        if reason := why_not_openless():
            log.warning("cached reads will be slower than they could be: %s", reason)
        stop_notice()
        for text in mount.instructions():
            self._tell(text)
        if self._let_go:
            await _start_log(self._plan)
            self._let_go()
        log.info("mounted %s on %s", self._plan.label, self._plan.mount_point)
        self._mounted = mount.content.workspace
        if profiles := mount.content.profiles:
            nursery.start_soon(profiles.while_mounted)
        await self._supervisor.run()


def _serving_metrics(plan: Plan, commands: "Commands") -> AbstractContextManager[None]:
    if plan.metrics is None:
        return nullcontext()
    from fsmount.daemon.metrics import serving_status

    return serving_status(plan.metrics, commands.status)


async def _start_log(plan: Plan) -> None:
    path = log_path(plan.mount_point)
    try:
        log_to_file(await on_disk(partial(open_log, path), plan.timeout, path))
    except OSError as error:
        log.warning("no log will be kept: %s: %s", path, error.strerror)
    except CasError as error:
        log.warning("no log will be kept: %s", error)


async def _reload(workspace: Workspace) -> None:
    try:
        await workspace.reload()
    except CasError as error:
        log.error("the sources stay as they were: %s", error)
    else:
        log.info("read the config again")


def _raise_read_ahead(mount: Mount) -> None:
    """Has the kernel read large files in fewer, larger requests. Only root may."""
    with suppress(OSError):
        Path(f"/sys/class/bdi/{mount.device}/read_ahead_kb").write_text(str(_READ_AHEAD_KB))
