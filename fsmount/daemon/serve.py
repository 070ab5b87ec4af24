"""Runs one mount, from opening its sources to unmounting."""

import logging
import signal
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from cas.errors import CasError
from cas.fetching.retry import on_disk
from cas.util.threads import run_blocking
from fsmount.access import open_access
from fsmount.daemon.content import open_content
from fsmount.daemon.keeping import Keeping
from fsmount.daemon.notify import Supervisor
from fsmount.fs.binding import why_not_openless
from fsmount.fs.kind import MountKind, class_of
from fsmount.logs import log_path, log_to_file, open_log
from fsmount.mounts.table import Mount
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
        self,
        plan: Plan,
        let_go: Callable[[], None] | None,
        tell: Callable[[str], None],
        keeping: Keeping,
    ) -> None:
        """In the background, `let_go` leaves the terminal once the mount is usable.

        Just before that, `tell` is given the mount's instructions for the user.
        """
        self._tell = tell
        self._plan = plan
        self._let_go = let_go
        self._keeping = keeping
        self._supervisor = Supervisor(keeping.notify if keeping.is_foreground else None)
        self._mounted: Workspace | None = None
        self._had_ctrl_c = False
        # A signal ends this if it can, as a mount may need its sources in order to close.
        self._serving: trio.CancelScope | None = None

    def run(self) -> None:
        trio.run(self._run_until_signal)
        if self._mounted is None and not self._keeping.past:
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
                            self._keeping.stop()
                            (self._serving or nursery.cancel_scope).cancel()
                        elif self._mounted:
                            nursery.start_soon(_reload, self._mounted)

                nursery.start_soon(obey_signals)
                await self._serve()
                nursery.cancel_scope.cancel()

    async def _serve(self) -> None:
        """Starts the mount, answers the kernel until it is unmounted, and undoes each step."""
        plan, keeping, kind = self._plan, self._keeping, class_of(self._plan.kind)
        streams, guesses = plan.verify == "streaming", not plan.no_prefetch
        async with open_access(plan, serves_unverified=streams, prefetches=guesses) as context:
            context.ledger = keeping.ledger
            content = partial(open_content, plan, context, keeping.past)
            async with (kind.resume if keeping.past else kind.open)(plan, content) as mount:
                await self._serve_mount(mount)

    async def _serve_mount(self, mount: MountKind) -> None:
        from fsmount.daemon.attachment import attached
        from fsmount.daemon.commands import Commands
        from fsmount.fs.connection import serve_requests

        plan, keeping, pages = self._plan, self._keeping, mount.filesystem.pages
        commands = Commands(mount, keeping)
        if plan.is_child:
            await run_blocking(partial(mount.attachment()[0].mkdir, parents=True, exist_ok=True))
        with ExitStack() as metrics:
            await _serve_metrics(plan, commands, metrics, is_optional=keeping.past is not None)
            async with attached(mount, keeping) as session, trio.open_nursery() as nursery:
                self._serving = nursery.cancel_scope
                nursery.start_soon(mount.content.dating.recorder.run)
                nursery.start_soon(self._make_usable, mount, commands, nursery, metrics)
                store = (
                    partial(keeping.run, pages)
                    if keeping.has_device
                    else partial(pages.run, session)
                )
                await serve_requests(mount.filesystem, session, plan.max_inodes, store)
                keeping.stop()
                nursery.cancel_scope.cancel()

    async def _make_usable(
        self, mount: MountKind, commands: "Commands", nursery: trio.Nursery, metrics: ExitStack
    ) -> None:
        """Takes the steps that need the filesystem to answer, and then says that it is ready."""
        from fsmount.daemon.attachment import find_attached
        from fsmount.daemon.control_server import serve_control_on

        plan, keeping = self._plan, self._keeping
        if not keeping.past:
            await mount.filesystem.date_root()
        await mount.filesystem.initialised.wait()
        listed = find_attached(mount, keeping.ledger)
        _raise_read_ahead(listed)
        await mount.start(nursery, listed)
        if listener := await keeping.listen(listed, is_optional=plan.descriptor is not None):
            nursery.start_soon(serve_control_on, listener, commands.answer)
        if plan.metrics and plan.descriptor is None:
            nursery.start_soon(_close_once_detached, listed, metrics)
        if reason := why_not_openless():
            log.warning("cached reads will be slower than they could be: %s", reason)
        stop_notice()
        for text in mount.instructions():
            self._tell(text)
        if self._let_go:
            await _start_log(plan)
        if keeping.has_device:
            await keeping.has_tried.wait()
            keeping.begin(mount)
        if self._let_go:
            self._let_go()
        log.info(
            "%s %s on %s", "resumed" if keeping.past else "mounted", plan.label, plan.mount_point
        )
        self._mounted = mount.content.workspace
        if profiles := mount.content.profiles:
            nursery.start_soon(profiles.while_mounted)
        await self._supervisor.run()


async def _serve_metrics(
    plan: Plan, commands: "Commands", exits: ExitStack, *, is_optional: bool
) -> None:
    if plan.metrics:
        from fsmount.daemon.metrics import serve_status

        try:
            await serve_status(plan.metrics, commands.status, exits)
        except CasError as error:
            if not is_optional:
                raise
            log.error("%s", error)


async def _close_once_detached(mount: Mount, metrics: ExitStack) -> None:
    """Gives the port up for the next mount, although programs may use this one for long."""
    from fsmount.daemon.attachment import wait_until_detached

    await wait_until_detached(mount)
    await run_blocking(metrics.pop_all().close)


async def _start_log(plan: Plan) -> None:
    path = log_path(plan.place)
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
