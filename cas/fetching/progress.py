"""Tells waiting readers that transfers are moving: their own, or those that they queue behind."""

import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from itertools import chain

import trio

from cas.fetching.retry import StallTimer

_REPORT_SECONDS = 0.05  # Waking the event loop for every chunk would slow a fast stream.


class ProgressMeter:
    """Counts bytes in any thread, and now and then reports the new ones on the event loop."""

    def __init__(self, report: Callable[[int], object]) -> None:
        self._report = report
        self._token = trio.lowlevel.current_trio_token()
        self._counted = self._reported = 0
        self._next_report = 0.0

    def add(self, count: int) -> None:
        self._counted += count
        if (now := time.monotonic()) >= self._next_report:
            self._next_report = now + _REPORT_SECONDS
            self._token.run_sync_soon(self.flush)

    def flush(self) -> None:
        before, self._reported = self._reported, self._counted
        if self._reported > before:
            self._report(self._reported - before)


class Slots:
    """A limit on transfers at a time. For those that wait, a queue that moves is progress."""

    def __init__(self, count: int) -> None:
        self._free = trio.Semaphore(count)
        self._queued: dict[object, Iterable[StallTimer]] = {}

    @asynccontextmanager
    async def held(self, timers: Iterable[StallTimer]) -> AsyncIterator[None]:
        self._queued[ticket := object()] = timers
        try:
            await self._free.acquire()
        finally:
            del self._queued[ticket]
        try:
            yield
        finally:
            self._free.release()

    def note_progress(self) -> None:
        for timer in chain.from_iterable(self._queued.values()):
            timer.extend()
