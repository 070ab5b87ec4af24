"""Feeds a transfer from an origin's replicas: bounded, resuming, and failing over."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio
from cachetools import TTLCache

from cas.errors import CasError, CorruptError, DeniedError, NotFoundError, UnavailableError
from cas.fetching.context import FetchContext
from cas.fetching.origin import Origin, Replica
from cas.fetching.retry import StallTimer, stall_limit
from cas.fetching.transfers import Transfer
from cas.util.threads import feed, run_blocking

STREAMS = 8

_NOTE_SECONDS = 0.05  # Waking the event loop for every chunk would slow a fast stream.
_SUSPECT_SECONDS = 30.0
_LONGEST_FAILOVER_WAIT = 10.0
# When every replica fails, the first of these among the failures decides what happens next.
_MOST_TELLING = (DeniedError, UnavailableError, CorruptError, NotFoundError, CasError)


class Download:
    """One transfer across all its attempts."""

    def __init__(self, transfer: Transfer) -> None:
        self.transfer = transfer
        # Only bytes beyond these count as progress, or a server that always broke off at the
        # same point would be tried for ever.
        self.furthest: dict[str, int] = {}


class Streamer:
    def __init__(self, origin: Origin, context: FetchContext) -> None:
        self._origin = origin
        self._context = context
        self._slots = trio.Semaphore(STREAMS)
        self._queued: set[StallTimer] = set()
        self._suspects: TTLCache[str, bool] = TTLCache(1024, _SUSPECT_SECONDS)

    async def attempt(self, download: Download, timer: StallTimer) -> None:
        """Try each replica once."""
        replicas = await self._origin.replicas(download.transfer.digest)
        ordered = sorted(replicas, key=lambda replica: replica.name in self._suspects)
        failures: list[CasError] = []
        async with self._slot(timer):
            for replica in ordered:
                wait = self._context.timeout
                if replica is not ordered[-1]:
                    wait = min(wait / len(ordered), _LONGEST_FAILOVER_WAIT)
                try:
                    with stall_limit(wait, replica.name) as stall:
                        return await self._receive(download, replica, timer, stall)
                except CorruptError as error:
                    download.transfer.restart()
                    failures.append(CorruptError(f"{replica.name}: {error}"))
                except UnavailableError as error:
                    self._suspects[replica.name] = True
                    failures.append(error)
                except CasError as error:
                    failures.append(error)
        raise self._summary(failures)

    @asynccontextmanager
    async def _slot(self, timer: StallTimer) -> AsyncIterator[None]:
        # A queue that moves is progress too, so whoever waits here is extended by others' bytes.
        self._queued.add(timer)
        try:
            await self._slots.acquire()
        finally:
            self._queued.discard(timer)
        try:
            yield
        finally:
            self._slots.release()

    async def _receive(
        self, download: Download, replica: Replica, timer: StallTimer, stall: StallTimer
    ) -> None:
        transfer, statistics = download.transfer, self._context.statistics
        if transfer.position == transfer.digest.size:  # It broke after the last byte.
            return await run_blocking(transfer.finish)
        offset = noted = transfer.position if replica.seekable else 0
        token, next_note = trio.lowlevel.current_trio_token(), 0.0

        def count_bytes() -> bool:
            nonlocal noted
            before, noted = noted, offset
            statistics.bytes_fetched += noted - before
            return noted > before

        def note_progress() -> None:
            if not count_bytes():
                return
            stall.extend()
            if noted > download.furthest.get(replica.name, 0):
                download.furthest[replica.name] = noted
                for waiting in (timer, *self._queued):
                    waiting.extend()

        def take(chunk: bytes) -> bool:
            nonlocal offset, next_note
            new_bytes = chunk[max(0, transfer.position - offset) :]
            offset += len(chunk)
            if (now := time.monotonic()) >= next_note:
                next_note = now + _NOTE_SECONDS
                token.run_sync_soon(note_progress)
            return bool(new_bytes) and transfer.add(new_bytes)

        statistics.requests += 1
        try:
            async with replica.open(offset) as chunks:
                await feed(chunks, take)
        except trio.Cancelled:
            count_bytes()  # They came before a long silence, so they earn no more time.
            raise
        finally:
            note_progress()
        return await run_blocking(transfer.finish)

    def _summary(self, failures: list[CasError]) -> CasError:
        if not failures:
            return NotFoundError(f"{self._origin.name} names no server for the blob")
        telling = next(
            failure for kind in _MOST_TELLING for failure in failures if isinstance(failure, kind)
        )
        telling.args = ("; ".join(dict.fromkeys(map(str, failures))),)
        return telling
