"""One source in a mount: resolved when it is used, and again when it has grown stale."""

import logging
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from typing import Any

import trio

from cas.errors import CasError, TimedOutError, UnavailableError
from cas.fetching.context import FetchContext
from cas.floating import Floating
from cas.tree import Directory, Resolution
from fsmount.settings import Source
from fsmount.sources import open_source

log = logging.getLogger(__name__)


class FollowedSource:
    def __init__(
        self,
        name: str,
        source: Source,
        context: FetchContext,
        default_staleness: float,
        on_resolved: Callable[[Resolution], Awaitable[None]],
        locked_revision: str | None = None,
        patience: float = math.inf,
    ) -> None:
        """After `patience` seconds without a first answer, the last known root is shown."""
        self.name = name
        self.source = source
        self.context = context.branch()
        self._default_staleness = default_staleness
        self._on_resolved = on_resolved
        self.locked_revision = locked_revision
        self.holds_still = False
        self._patience = patience
        self.directory = Floating(
            name.encode() + b" %d" % time.time_ns(), self._load, context.nursery
        )
        self.resolution: Resolution | None = None
        self._resolved_at: float | None = None
        self._is_last_known = False
        self._errors = 0
        self._last_error: str | None = None

    def note_error(self, message: str) -> None:
        self._errors += 1
        self._last_error = message

    async def refresh(self) -> None:
        if self.holds_still:
            raise CasError("it is mounted over its own source; mount it again to change it")
        await self.directory.refresh()
        if self.resolution and isinstance(self.resolution.root, Floating):
            await self.resolution.root.refresh()

    async def _load(self) -> Directory:
        started = time.time()
        try:
            resolution = await self._resolve()
        except CasError as error:
            self.note_error(str(error))
            if isinstance(error, UnavailableError | TimedOutError):
                self._is_last_known = self.resolution is not None
                await self._show_last_known(str(error))
            raise
        self._adopt(resolution)
        self._resolved_at, self._is_last_known = started, self.context.offline
        if not self.context.offline:
            await self._on_resolved(resolution)
        return resolution.root

    async def _resolve(self) -> Resolution:
        async def fall_back() -> None:
            with waiting:
                await trio.sleep(self._patience)
                await self._show_last_known(f"no answer within {self._patience:g} s")

        waiting = trio.CancelScope()
        self.context.nursery.start_soon(fall_back)
        try:
            return await self._open(self.context)
        finally:
            waiting.cancel()

    async def _open(self, context: FetchContext) -> Resolution:
        resolution = await open_source(self.source, context)
        if self.locked_revision not in (None, resolution.revision):
            raise CasError(
                f"{self.source} is at {resolution.revision}, but locked at {self.locked_revision}"
            )
        await resolution.root.list()  # A root that cannot be read must not replace one that can.
        return resolution

    def _adopt(self, resolution: Resolution) -> None:
        self.resolution = resolution
        is_fixed = self.holds_still or self.locked_revision is not None or self.context.offline
        staleness = self.source.max_staleness or resolution.max_staleness or self._default_staleness
        self.directory.max_staleness = math.inf if is_fixed else staleness

    async def _show_last_known(self, cause: str) -> None:
        if self.resolution is not None or self.source.max_age is not None:
            return
        try:
            resolution = await self._open(self.context.recalling())
        except CasError:
            return  # There is none, and the first cause is the one to tell.
        log.warning("showing what %s last was: %s", self.source, cause)
        self._adopt(resolution)
        self._is_last_known = True
        await self.directory.switch_to(resolution.root)

    def status(self) -> dict[str, Any]:
        counts = self.context.statistics
        reads = counts.cache_hits + counts.cache_misses
        state = (
            "current" if self.resolution else "failed" if self.directory.last_error else "unused"
        )
        return {
            "source": str(self.source),
            "state": "last known" if self._is_last_known else state,
            "revision": self.resolution and self.resolution.revision,
            "age_seconds": None
            if self._resolved_at is None or self.context.offline
            else round(time.time() - self._resolved_at, 3),
            **asdict(counts),
            "hit_rate": round(counts.cache_hits / reads, 4) if reads else None,
            "errors": self._errors,
            "last_error": self._last_error,
        }
