"""Fetches small blobs many to a request, each at most once at a time."""

from collections import deque
from collections.abc import Iterable, Mapping
from functools import partial

import trio

from cas.cache.blocks import BLOCK_BYTES
from cas.digest import Digest
from cas.errors import CasError, CorruptError, UnavailableError
from cas.fetching.context import FetchContext
from cas.fetching.origin import BatchTooLargeError, Origin
from cas.fetching.retry import stall_limit
from cas.util.tasks import SharedTask
from cas.util.threads import run_blocking

# Separate allowances, so that a reader never queues behind speculation.
DEMAND_REQUESTS = 16
SPECULATIVE_REQUESTS = 8

_ITEM_OVERHEAD = 200  # A digest and framing, which some servers count toward their limit.
_SLOWEST_PACE = 32 << 10

Results = Mapping[Digest, bytes | CasError]


class _Batch:
    def __init__(self) -> None:
        self.digests: list[Digest] = []
        self.cost = 0
        self.task: SharedTask[Results] = SharedTask()


class Batcher:
    def __init__(self, origin: Origin, context: FetchContext) -> None:
        self._origin = origin
        self._context = context
        self._limit = origin.batch_bytes
        self._pace = self._limit  # Less on a link that is too slow for whole batches.
        self._batch_of: dict[Digest, _Batch] = {}
        self._gathering: _Batch | None = None
        self._demand_slots = trio.Semaphore(DEMAND_REQUESTS)
        self._speculative_slots = trio.Semaphore(SPECULATIVE_REQUESTS)

    def accepts(self, digest: Digest) -> bool:
        return digest.size <= min(BLOCK_BYTES, self._limit - _ITEM_OVERHEAD)

    def __contains__(self, digest: Digest) -> bool:
        return digest in self._batch_of

    async def fetch(self, digest: Digest) -> bytes:
        """One attempt. Requests made while every slot is busy leave together."""
        batch = self._batch_of.get(digest)
        if batch is None:
            batch = self._gathering
            if batch is None or not self._fits(batch, digest.size):
                batch = self._gathering = _Batch()
                self._context.nursery.start_soon(self._send_when_free, batch)
            self._add(batch, digest, digest.size)
        result = (await batch.task.wait()).get(digest)
        if result is None:
            raise UnavailableError(f"{self._origin.name} left the blob out of its reply")
        if isinstance(result, CasError):
            raise result
        return result

    async def speculate(self, digests: Iterable[Digest]) -> None:
        """Returns once all are sent. Failures are left for a reader to meet and retry."""
        waiting, cache = deque(digests), self._context.cache
        while waiting:
            await self._speculative_slots.acquire()
            # Chosen only now: until a blob is really asked for, a reader may fetch it sooner.
            batch = _Batch()
            largest = min(BLOCK_BYTES, self._limit - _ITEM_OVERHEAD)
            while waiting:
                size = waiting[0].size
                if batch.digests and not self._fits(batch, size):
                    break
                digest = waiting.popleft()
                if 0 < size <= largest and digest not in self._batch_of and digest not in cache:
                    self._add(batch, digest, size)
            self._context.nursery.start_soon(self._send, batch, self._speculative_slots)

    def _fits(self, batch: _Batch, size: int) -> bool:
        return batch.cost + size + _ITEM_OVERHEAD <= min(self._limit, self._pace)

    def _add(self, batch: _Batch, digest: Digest, size: int) -> None:
        batch.digests.append(digest)
        batch.cost += size + _ITEM_OVERHEAD
        self._batch_of[digest] = batch

    async def _send_when_free(self, batch: _Batch) -> None:
        await self._demand_slots.acquire()
        if self._gathering is batch:
            self._gathering = None
        await self._send(batch, self._demand_slots)

    async def _send(self, batch: _Batch, slots: trio.Semaphore) -> None:
        if batch.digests:
            await batch.task.run(partial(self._request, batch))
            for digest in batch.digests:
                del self._batch_of[digest]
            await self._context.cache.wait_for_room()
        slots.release()

    async def _request(self, batch: _Batch) -> Results:
        statistics = self._context.statistics
        statistics.requests += 1
        started = trio.current_time()
        try:
            with stall_limit(self._context.timeout, self._origin.name):
                received = await self._origin.fetch_batch(batch.digests)
        except BatchTooLargeError:
            self._limit = min(self._limit, batch.cost // 2)
            raise
        finally:
            is_slow = trio.current_time() - started > self._context.timeout / 4
            pace = min(self._pace, batch.cost // 2) if is_slow else self._pace + batch.cost
            self._pace = max(_SLOWEST_PACE, min(pace, self._limit))
        size = sum(len(data) for data in received.values() if isinstance(data, bytes))
        statistics.bytes_fetched += size
        verify = partial(self._verify_and_store, received)
        # Changing threads costs more than hashing a little.
        return await run_blocking(verify) if size > 2 * BLOCK_BYTES else verify()

    def _verify_and_store(self, received: Results) -> Results:
        results = dict(received)
        records = []
        for digest, data in received.items():
            if isinstance(data, bytes):
                try:
                    digest.check(digest.function.digest_of(data))
                    records.append((digest.key, data))
                except CorruptError as error:
                    results[digest] = CorruptError(f"{self._origin.name}: {error}")
        self._context.cache.put_nowait(records)
        return results
