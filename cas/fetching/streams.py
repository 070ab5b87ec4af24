"""Feeds a transfer from an origin's replicas: bounded, resuming, and failing over."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import trio
from cachetools import TTLCache

from cas.errors import CasError, CorruptError, DeniedError, NotFoundError, UnavailableError
from cas.fetching.context import FetchContext
from cas.fetching.origin import Origin, Replica
from cas.fetching.retry import Patience, stall_limit
from cas.fetching.threads import run_blocking
from cas.fetching.transfers import Transfer

STREAMS = 8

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
        self._queued: set[Patience] = set()
        self._suspects: TTLCache[str, bool] = TTLCache(1024, _SUSPECT_SECONDS)

    async def attempt(self, download: Download, patience: Patience) -> None:
        """Try each replica once."""
        replicas = await self._origin.replicas(download.transfer.digest)
        ordered = sorted(replicas, key=lambda replica: replica.name in self._suspects)
        failures: list[CasError] = []
        async with self._slot(patience):
            for replica in ordered:
                wait = self._context.timeout
                if replica is not ordered[-1]:
                    wait = min(wait / len(ordered), _LONGEST_FAILOVER_WAIT)
                try:
                    with stall_limit(wait, replica.name) as stall:
                        return await self._receive(download, replica, patience, stall)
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
    async def _slot(self, patience: Patience) -> AsyncIterator[None]:
        # A queue that moves is progress too, so whoever waits here is extended by others' bytes.
        self._queued.add(patience)
        try:
            await self._slots.acquire()
        finally:
            self._queued.discard(patience)
        try:
            yield
        finally:
            self._slots.release()

    async def _receive(
        self, download: Download, replica: Replica, patience: Patience, stall: Patience
    ) -> None:
        transfer, statistics = download.transfer, self._context.statistics
        if transfer.position == transfer.digest.size:  # It broke after the last byte.
            return await run_blocking(transfer.finish)
        offset = transfer.position if replica.seekable else 0
        statistics.requests += 1
        async with replica.open(offset) as chunks:
            async for chunk in chunks:
                statistics.bytes_fetched += len(chunk)
                new_bytes = chunk[max(0, transfer.position - offset) :]
                offset += len(chunk)
                is_done = bool(new_bytes) and await run_blocking(partial(transfer.add, new_bytes))
                stall.extend()
                if offset > download.furthest.get(replica.name, 0):
                    download.furthest[replica.name] = offset
                    for waiting in (patience, *self._queued):
                        waiting.extend()
                if is_done:
                    break
        return await run_blocking(transfer.finish)

    def _summary(self, failures: list[CasError]) -> CasError:
        if not failures:
            return NotFoundError(f"{self._origin.name} names no server for the blob")
        telling = next(
            failure for kind in _MOST_TELLING for failure in failures if isinstance(failure, kind)
        )
        telling.args = ("; ".join(dict.fromkeys(map(str, failures))),)
        return telling
