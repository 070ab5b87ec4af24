"""One source in a mount: resolved when it is used, and again when it has grown stale."""

import logging
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import asdict, replace
from functools import partial
from hashlib import sha256
from typing import Any

import trio

from cas.cache.pins import Pin, list_pins
from cas.errors import CasError, TimedOutError, UnavailableError
from cas.fetching.context import FetchContext
from cas.sources.moving import MovingDirectory
from cas.tree import Directory, Resolution
from cas.util.threads import run_blocking
from fsmount.settings import Source
from fsmount.sources import open_source

log = logging.getLogger(__name__)


class MountedSource:
    def __init__(
        self, name: str, declared: Source, context: FetchContext, identity: bytes, staleness: float
    ) -> None:
        """`staleness` is for a source that has none of its own."""
        self.name = name
        self.declared = declared
        self.source = declared  # Or what a lock file says that it is.
        self.locked_revision: str | None = None
        self.holds_still = False
        # After so many seconds without a first answer, the last known root is shown.
        self.patience = math.inf
        self.on_resolved: Callable[[Resolution], Awaitable[None]] | None = None
        self.context = context.branch()
        self.directory = MovingDirectory(identity, self._load, context.nursery)
        self.resolution: Resolution | None = None
        self.pins: list[Pin] = []
        self._default_staleness = staleness
        self._resolved_at: float | None = None
        self._is_last_known = self._is_asked = False
        self._errors = 0
        self._last_error: str | None = None

    def pin_id(self, path: str) -> str:
        source = self.declared
        named = (source.asset.identity, source.remote and str(source.remote.address), path)
        return sha256(repr(named).encode()).hexdigest()[:12]

    async def notice_pins(self) -> None:
        """A revision that is pinned is not left unasked, or the pin would be of no use."""
        found = await run_blocking(partial(list_pins, self.context.cache))
        self.pins = [pin for pin in found if pin.id == self.pin_id(pin.path)]
        if self.resolution:
            is_pinned = any(pin.revision == self.resolution.revision for pin in self.pins)
            is_fixed = self.holds_still or self.locked_revision is not None or self.context.offline
            staleness = self.source.max_staleness or self.resolution.max_staleness
            self.directory.max_staleness = (
                math.inf if is_fixed or is_pinned else staleness or self._default_staleness
            )

    def note_error(self, message: str) -> None:
        self._errors += 1
        self._last_error = message

    async def refresh(self) -> None:
        if self.holds_still:
            raise CasError("it is mounted over its own source; mount it again to change it")
        self._is_asked = True
        try:
            await self.directory.refresh()
        finally:
            self._is_asked = False
        if self.resolution and isinstance(self.resolution.root, MovingDirectory):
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
        if self.holds_still and self.resolution:  # The last known root was shown meanwhile.
            return self.resolution.root
        self.resolution = resolution
        await self.notice_pins()
        self._resolved_at, self._is_last_known = started, self.context.offline
        if self.on_resolved and not self.context.offline:
            await self.on_resolved(resolution)
        return resolution.root

    async def _resolve(self) -> Resolution:
        async def fall_back() -> None:
            with waiting:
                await trio.sleep(self.patience)
                await self._show_last_known(f"no answer within {self.patience:g} s")

        waiting = trio.CancelScope()
        self.context.nursery.start_soon(fall_back)
        try:
            return await self._open(self.context)
        finally:
            waiting.cancel()

    async def _open(self, context: FetchContext) -> Resolution:
        staleness = 0.0 if self._is_asked else self.source.max_staleness or self._default_staleness
        source = replace(self.source, preferred_age=staleness if staleness < math.inf else None)
        resolution = await open_source(source, context)
        if self.locked_revision not in (None, resolution.revision):
            raise CasError(
                f"{self.source} is at {resolution.revision}, but locked at {self.locked_revision}"
            )
        await resolution.root.list()  # A root that cannot be read must not replace one that can.
        return resolution

    async def _show_last_known(self, cause: str) -> None:
        if self.resolution is not None or self.source.max_age is not None:
            return
        try:
            resolution = await self._open(self.context.recalling())
        except CasError:
            return  # There is none, and the first cause is the one to tell.
        log.warning("showing what %s last was: %s", self.source, cause)
        self.resolution, self._is_last_known = resolution, True
        with trio.CancelScope(shield=True):
            await self.notice_pins()
            await self.directory.switch_to(resolution.root)

    def status(self) -> dict[str, Any]:
        counts = self.context.statistics
        reads = counts.cache_hits + counts.cache_misses
        if self.resolution:
            state = "last known" if self._is_last_known or self.directory.last_error else "current"
        else:
            state = "failed" if self.directory.last_error else "unused"
        return {
            "source": str(self.source),
            "state": state,
            "revision": self.resolution and self.resolution.revision,
            "age_seconds": None
            if self._resolved_at is None or self.context.offline
            else round(time.time() - self._resolved_at, 3),
            **asdict(counts),
            "hit_rate": round(counts.cache_hits / reads, 4) if reads else None,
            "pins": {pin.path or ".": pin.revision for pin in self.pins},
            "errors": self._errors,
            "last_error": self._last_error,
        }
