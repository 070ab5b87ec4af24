"""Runs one mount, from opening its sources to unmounting."""

import logging
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from cas.errors import CasError, ungrouped
from cas.fetching.retry import on_disk
from cas.sources.moving import MovingDirectory
from cas.util.threads import run_blocking
from fsmount.access import open_access
from fsmount.clone.kind import cloning
from fsmount.daemon.children import Children
from fsmount.daemon.notify import Supervisor
from fsmount.fs.binding import why_not_openless
from fsmount.imports import import_all
from fsmount.logs import log_path, log_to_file, open_log
from fsmount.mounts.control import new_socket_path
from fsmount.mounts.table import Mount, find_mount, label_beneath
from fsmount.notice import stop_notice
from fsmount.plan.settings import Plan
from fsmount.tuning import start_collecting
from fsmount.workspace.workspace import Workspace

if TYPE_CHECKING:
    from fsmount.daemon.commands import Commands

log = logging.getLogger(__name__)

_READ_AHEAD_KB = 1024
_TOP_LISTINGS_BYTES = 64 << 10
# Not needed until the source is open, and so imported while its origin is waited for.
_IMPORTED_MEANWHILE = (
    "fsmount.fs.operations",
    "fsmount.fs.connection",
    "fsmount.daemon.commands",
    "fsmount.daemon.control_server",
    "lmdb",
    "logging.handlers",
)


class Daemon:
    """The life of one mount."""

    def __init__(
        self, plan: Plan, let_go: Callable[[], None] | None, tell: Callable[[str], None]
    ) -> None:
        """In the background, `let_go` leaves the terminal once the mount is usable.

        Just before that, `tell` is given what the user has to put in `.bazelrc`.
        """
        self._tell = tell
        self._plan = plan
        self._let_go = let_go
        self._supervisor = Supervisor()
        self._mounted: Workspace | None = None
        self._had_ctrl_c = False
        # What a signal ends, if the sources have to outlast it for the edits to be recorded.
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
        plan = self._plan
        profiles = None
        if plan.profile or plan.source_profiles or plan.record:
            from fsmount.workspace.profiles import Profiles

            profiles = await run_blocking(partial(Profiles, plan), abandon=True)
        async with (
            open_access(
                plan, serves_unverified=plan.verify == "streaming", prefetches=not plan.no_prefetch
            ) as context,
            AsyncExitStack() as exits,
        ):
            workspace = Workspace(plan, context)
            workspace.on_children = Children(context.nursery).become
            editing = outputs = None
            if plan.output_service:
                from fsmount.outputs.kind import outputs_in

                outputs = await exits.enter_async_context(outputs_in(plan, workspace))
            elif plan.writable:
                from fsmount.edits.editing import editing_in

                editing = await exits.enter_async_context(editing_in(plan))
            clone = await cloning(plan, workspace)
            await _open(workspace)
            from fsmount.daemon.commands import Commands
            from fsmount.fs.connection import attached, serve_requests
            from fsmount.fs.history.dating import History
            from fsmount.fs.history.store import HistoryStore
            from fsmount.fs.operations import Operations
            from fsmount.view.view import View

            view = View(workspace.root, context)
            if profiles:
                profiles.start(view, context)
            store = HistoryStore(plan.mount_point, plan.writable)
            await run_blocking(store.open)
            history = History(store, view.listings)
            layer = editing and await editing.open(workspace, view, history)
            layer = await outputs.open(view) if outputs else layer
            operations = layer or Operations(view, context, history, is_overlaid=bool(editing))
            operations.failures.observer = workspace.note_error
            commands = Commands(plan, workspace, operations, editing)
            commands.profiles = profiles
            if plan.metrics:
                from fsmount.daemon.metrics import serving_status

                exits.enter_context(serving_status(plan.metrics, commands.status))
            path, label = plan.mount_point, plan.label
            if editing and not layer:
                path, label = editing.data.lower, label_beneath(plan.mount_point)
            if plan.is_child:
                await run_blocking(partial(path.mkdir, parents=True, exist_ok=True))
            exits.enter_context(
                attached(operations, path, label, allow_other=plan.allow_other, noexec=plan.noexec)
            )
            async with trio.open_nursery() as nursery:

                async def announce() -> None:
                    await operations.date_root()
                    await operations.initialised.wait()
                    if clone and layer:
                        commands.clone_status = clone.status
                        await nursery.start(clone.serve, layer)
                    if outputs:
                        commands.outputs = outputs
                        await nursery.start(outputs.serve)
                    await self._announce(path, commands, nursery)
                    self._mounted = workspace
                    if profiles:
                        nursery.start_soon(profiles.while_mounted)
                    await self._supervisor.run()

                self._serving = nursery.cancel_scope if editing else None
                nursery.start_soon(history.recorder.run)
                nursery.start_soon(announce)
                if isinstance(operations, Operations):
                    nursery.start_soon(workspace.release_removed, operations.has_let_go_of)
                await serve_requests(operations, plan.max_inodes)
                nursery.cancel_scope.cancel()

    async def _announce(self, path: Path, commands: "Commands", nursery: trio.Nursery) -> None:
        from fsmount.daemon.control_server import serve_control

        mount = find_mount(path)
        if mount is None:
            raise CasError(f"{path} was unmounted while it was being mounted")
        _raise_read_ahead(mount)
        await nursery.start(serve_control, new_socket_path(mount), commands.answer)
        if path != self._plan.mount_point:
            from fsmount.edits import kernel_overlay as overlay

            await nursery.start(overlay.lay_over, mount, self._plan)
        if reason := why_not_openless():
            log.warning("cached reads will be slower than they could be: %s", reason)
        stop_notice()
        for service in commands.status()["outputs"]:
            self._tell("\n".join(service["bazelrc"]))
        if self._let_go:
            commands.log_file = await _start_log(self._plan)
            self._let_go()
        log.info("mounted %s on %s", self._plan.label, self._plan.mount_point)


async def _open(workspace: Workspace) -> None:
    async def import_the_rest() -> None:
        await trio.sleep(0.001)  # The source's own imports, and its first request, come first.
        await run_blocking(partial(import_all, _IMPORTED_MEANWHILE))
        start_collecting()

    with ungrouped():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(import_the_rest)
            await workspace.open()
            top = workspace.root.loaded if isinstance(workspace.root, MovingDirectory) else None
            if top and workspace.context.prefetches:
                workspace.context.nursery.start_soon(top.preload_children, _TOP_LISTINGS_BYTES)


async def _start_log(plan: Plan) -> Path | None:
    """None if there is nowhere to write it."""
    path = log_path(plan.mount_point)
    try:
        log_to_file(await on_disk(partial(open_log, path), plan.timeout, path))
    except OSError as error:
        log.warning("no log will be kept: %s: %s", path, error.strerror)
    except CasError as error:
        log.warning("no log will be kept: %s", error)
    else:
        return path
    return None


async def _reload(workspace: Workspace) -> None:
    try:
        await workspace.reload()
    except CasError as error:
        log.error("the sources stay as they were: %s", error)
    else:
        log.info("read the config again")


def _raise_read_ahead(mount: Mount) -> None:
    """Fewer, larger requests for large files. Only root may."""
    with suppress(OSError):
        Path(f"/sys/class/bdi/{mount.device}/read_ahead_kb").write_text(str(_READ_AHEAD_KB))
