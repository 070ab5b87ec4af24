"""Runs one mount, from opening its source to unmounting."""

import logging
import os
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import trio

from cas.errors import CasError
from cas.fetching.context import FetchContext
from fsmount.daemon.control import Message, new_socket_path
from fsmount.daemon.control_server import serve_control
from fsmount.daemon.mounts import Mount, find_mount
from fsmount.daemon.tuning import tune_process
from fsmount.fs.binding import why_not_openless
from fsmount.fs.connection import attached, serve_requests
from fsmount.fs.operations import Operations
from fsmount.settings import Access, Source
from fsmount.sources import open_view

log = logging.getLogger(__name__)

_READ_AHEAD_KB = 1024


class Daemon:
    def __init__(
        self, source: Source, access: Access, mount_point: Path, *, allow_other: bool
    ) -> None:
        self._source = source
        self._access = access
        self._mount_point = mount_point
        self._allow_other = allow_other
        self._started = time.time()
        self._was_mounted = False
        self._log_file: Path | None = None

    def run(self, on_ready: Callable[[], Path | None]) -> None:
        """`on_ready` is called once the mount is usable, and says where the log goes."""
        tune_process()
        trio.run(self._run_until_signal, on_ready)
        if not self._was_mounted:
            raise CasError("interrupted before the mount was ready")

    async def _run_until_signal(self, on_ready: Callable[[], Path | None]) -> None:
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            async with trio.open_nursery() as nursery:

                async def stop_on_signal() -> None:
                    await anext(signals)
                    nursery.cancel_scope.cancel()

                nursery.start_soon(stop_on_signal)
                await self._serve(on_ready)
                nursery.cancel_scope.cancel()

    async def _serve(self, on_ready: Callable[[], Path | None]) -> None:
        async with open_view(self._source, self._access) as (view, context):
            operations = Operations(view, context.cache.size)
            label = str(self._source)
            with attached(operations, self._mount_point, label, allow_other=self._allow_other):
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._announce, operations, context, nursery, on_ready)
                    await serve_requests(operations)
                    nursery.cancel_scope.cancel()

    async def _announce(
        self,
        operations: Operations,
        context: FetchContext,
        nursery: trio.Nursery,
        on_ready: Callable[[], Path | None],
    ) -> None:
        await operations.initialised.wait()
        mount = find_mount(self._mount_point)
        if mount is None:
            raise CasError(f"{self._mount_point} was unmounted while it was being mounted")
        _raise_read_ahead(mount)
        commands = {"status": lambda: self._status(operations, context)}
        await nursery.start(serve_control, new_socket_path(mount), commands)
        if reason := why_not_openless():
            log.warning("cached reads will be slower than they could be: %s", reason)
        self._was_mounted = True
        self._log_file = on_ready()
        log.info("mounted %s on %s", self._source, self._mount_point)

    def _status(self, operations: Operations, context: FetchContext) -> Message:
        return {
            "pid": os.getpid(),
            "source": str(self._source),
            "remote": self._source.remote and str(self._source.remote.address),
            "uptime_seconds": round(time.time() - self._started, 3),
            "offline": context.offline,
            "open_less": why_not_openless() is None,
            "open_less_obstacle": why_not_openless(),
            "inodes": len(operations.inodes),
            **asdict(context.statistics),
            "errors": operations.failures.count,
            "last_error": operations.failures.last,
            "cache_dir": str(context.cache.path),
            "cache_size": context.cache.size,
            "cache_used": context.cache.disk_bytes(),
            "log": self._log_file and str(self._log_file),
        }


def _raise_read_ahead(mount: Mount) -> None:
    """Fewer, larger requests for large files. Only root may."""
    with suppress(OSError):
        Path(f"/sys/class/bdi/{mount.device}/read_ahead_kb").write_text(str(_READ_AHEAD_KB))
