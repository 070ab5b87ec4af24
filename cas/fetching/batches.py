"""Fetches many blobs to a request, each at most once at a time."""

import math
from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from itertools import islice
from typing import Generic

import trio

from cas.cache.blocks import BLOCK_BYTES
from cas.digest import Digest
from cas.errors import CasError, NotFoundError, UnavailableError
from cas.fetching.batch_limit import BatchLimit
from cas.fetching.context import FetchContext
from cas.fetching.origin import BatchTooLargeError, K, Origin
from cas.fetching.progress import ProgressMeter, Slots
from cas.fetching.receiver import Receiver
from cas.fetching.retry import StallTimer, stall_limit
from cas.fetching.transfers import Received
from cas.util.tasks import SharedTask

_ITEM_OVERHEAD = 200  # A digest and framing, which some servers count toward their limit.
_QUEUED_BATCHES = 4
# Guesses that travel with a reader's request, which must stay quick.
_PASSENGER_KEYS = 128
_PASSENGER_BYTES = 256 << 10


class _Batch(Generic[K]):
    """The keys of one request, and the readers that wait for it."""

    def __init__(self) -> None:
        self.keys: list[K] = []
        self.cost = 0
        self.wanted: dict[K, int] = {}
        self.timers: set[StallTimer] = set()
        self.failure: CasError | None = None  # It stands for each key that has no result.
        self.task: SharedTask[Receiver[K]] = SharedTask()

    @property
    def may_have_failed_by_one(self) -> bool:
        """A key that the origin lacks can fail all that travel with it, and so can a bad guess."""
        is_lasting = not isinstance(self.failure, UnavailableError)
        has_guesses = len(self.keys) > len(self.wanted)
        return isinstance(self.failure, NotFoundError | None) or (is_lasting and has_guesses)


class Batcher(Generic[K]):
    """Sends a reader's key at once or with all others that wait, and guesses as slots come free."""

    def __init__(
        self,
        origin: Origin[K],
        context: FetchContext,
        on_done: Callable[[list[K], Mapping[bytes, Digest | CasError]], None],
    ) -> None:
        self.origin = origin
        self.limit = BatchLimit()
        self._context = context
        self._on_done = on_done
        self._batch_of: dict[K, _Batch[K]] = {}
        self._gathering: _Batch[K] | None = None
        self._reader_slots = Slots(origin.reader_batches)
        self._speculative_slots = trio.Semaphore(origin.speculative_batches)
        self._guesses: dict[K, int] = {}  # With their costs.
        self._guessed_cost = 0
        self._guesses_taken = trio.Event()
        self._is_sending_guesses = False

    def __contains__(self, key: K) -> bool:
        return key in self._batch_of or key in self._guesses

    def cost_of(self, key: K) -> int | None:
        """None if it has to be streamed."""
        origin = self.origin
        size = origin.size_of(key)
        cost = (size or 0) + _ITEM_OVERHEAD
        if not origin.has_streams:
            return cost
        is_small = size is not None and size <= BLOCK_BYTES and origin.keys_per_batch
        return cost if is_small and cost <= min(origin.batch_bytes, self.limit.accepted) else None

    async def fetch(self, key: K, cost: int, block: int, timer: StallTimer) -> Received:
        """One attempt."""
        batch = self._batch_of.get(key)
        if batch is None:
            batch = self._gathering
            if batch is None or not self._fits(batch, cost):
                batch = self._gathering = self._start_batch()
            self._add(batch, key, cost)
        received = await self._outcome(batch, key, block, timer)
        if received is None and len(batch.keys) > 1:
            self._add(batch := self._start_batch(), key, cost)
            received = await self._outcome(batch, key, block, timer)
        if received is None:
            raise copy(batch.failure or NotFoundError(f"{self.origin.name} does not have it"))
        return received

    async def _outcome(
        self, batch: _Batch[K], key: K, block: int, timer: StallTimer
    ) -> Received | None:
        """None if it did not come, and that may be another key's fault."""
        batch.wanted.setdefault(key, block)
        batch.timers.add(timer)
        receiver = await batch.task.wait()
        result = receiver.results.get(key)
        if result is None and batch.may_have_failed_by_one:
            return None
        if not isinstance(result, Digest):
            raise copy(result or batch.failure or CasError())
        return Received(result, receiver.records.get(key, []))

    def _fits(self, batch: _Batch[K], cost: int) -> bool:
        most = min(self.origin.batch_bytes, self.limit.accepted, self.limit.pace)
        return len(batch.keys) < self.origin.keys_per_batch and batch.cost + cost <= most

    def _add(self, batch: _Batch[K], key: K, cost: int) -> None:
        self._guessed_cost -= self._guesses.pop(key, 0)
        batch.keys.append(key)
        batch.cost += cost
        self._batch_of[key] = batch

    def _start_batch(self) -> _Batch[K]:
        async def send_when_free() -> None:
            async with self._reader_slots.held(batch.timers):
                if self._gathering is batch:
                    self._gathering = None
                    self._take_guesses(batch, _PASSENGER_KEYS, _PASSENGER_BYTES)
                await self._send(batch)

        batch: _Batch[K] = _Batch()
        self._context.nursery.start_soon(send_when_free)
        return batch

    async def wait_for_room(self) -> None:
        """Guesses pile up while requests are under way, so requests grow with a scan."""
        most_keys = _QUEUED_BATCHES * self.origin.keys_per_batch
        while self._guesses and (
            len(self._guesses) >= most_keys or self._guessed_cost >= self.origin.batch_bytes
        ):
            await self._guesses_taken.wait()

    def guess(self, key: K, cost: int) -> None:
        """It is never retried: a reader that needs it will meet the failure."""
        self._guesses[key] = cost
        self._guessed_cost += cost
        if not self._is_sending_guesses:
            self._is_sending_guesses = True
            self._context.nursery.start_soon(self._send_guesses)

    async def _send_guesses(self) -> None:
        async def send(batch: _Batch[K]) -> None:
            await self._send(batch)
            self._speculative_slots.release()

        while self._guesses:
            await self._speculative_slots.acquire()
            # Chosen only now: until a blob is really asked for, a reader may fetch it sooner.
            self._take_guesses(batch := _Batch[K](), self.origin.keys_per_batch, math.inf)
            self._context.nursery.start_soon(send, batch)
        self._is_sending_guesses = False

    def _take_guesses(self, batch: _Batch[K], most_keys: int, most_cost: float) -> None:
        for key, cost in list(islice(self._guesses.items(), most_keys)):
            if batch.keys and (batch.cost + cost > most_cost or not self._fits(batch, cost)):
                break
            self._add(batch, key, cost)
        self._guesses_taken.set()
        self._guesses_taken = trio.Event()

    async def _send(self, batch: _Batch[K]) -> None:
        if not batch.keys:
            return
        await batch.task.run(partial(self._request, batch))
        for key in batch.keys:
            if self._batch_of.get(key) is batch:
                del self._batch_of[key]
        if isinstance(batch.failure, BatchTooLargeError):  # The guesses go again, fewer at a time.
            for key in batch.keys:
                if key not in batch.wanted and key not in self and (cost := self.cost_of(key)):
                    self.guess(key, cost)
        await self._context.cache.wait_for_room()

    async def _request(self, batch: _Batch[K]) -> Receiver[K]:
        def report(count: int) -> None:
            stall.extend()
            if any([timer.advance(count) for timer in batch.timers]):  # noqa: C419  Each is told.
                self._reader_slots.note_progress()

        origin, timeout, started = self.origin, self._context.timeout, trio.current_time()
        meter = ProgressMeter(report)
        receiver = Receiver(origin, self._context, batch.wanted, meter)
        try:
            with stall_limit(timeout, origin.name) as stall:
                await origin.fetch_batch(batch.keys, receiver)
            self.limit.note_success()
            self._reader_slots.note_progress()
        except CasError as error:
            batch.failure = error
            if isinstance(error, BatchTooLargeError):
                self.limit.note_refusal(batch.cost)
        if origin.has_streams:  # Only then is there another way to bring a large blob.
            self.limit.note_time(batch.cost, is_slow=trio.current_time() - started > timeout / 4)
        self._on_done(batch.keys, receiver.results)
        return receiver
