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
from cas.fetching.checks import K
from cas.fetching.context import FetchContext
from cas.fetching.origin import BatchTooLargeError, Origin
from cas.fetching.progress import ProgressMeter, Slots
from cas.fetching.reading import CachedBlocks
from cas.fetching.receiver import GuessReceiver, Receiver
from cas.fetching.retry import StallTimer, stall_limit
from cas.fetching.transfers import Received
from cas.tree import Guess
from cas.util.tasks import SharedTask

_ITEM_OVERHEAD = 200  # A digest and framing, which some servers count toward their limit.
_QUEUED_BATCHES = 4
_LONGEST_WAIT_FOR_A_GUESS = 1.5  # Then a reader asks for its blob again, in a request of its own.


class _Batch(Generic[K]):
    """The keys of one request, and the readers that wait for it."""

    def __init__(self, *, is_guessed: bool = False) -> None:
        self.is_guessed = is_guessed
        self.keys: list[K] = []
        self.cost = 0
        self.wanted: dict[K, int] = {}
        self.timers: set[StallTimer] = set()
        self.failure: CasError | None = None  # It stands for each key that has no result.
        self.task: SharedTask[None] = SharedTask()
        self.receiver: Receiver[K] | None = None
        self.scope = trio.CancelScope()
        self.progress = 0
        self.is_stalled = False  # Then later readers of its guesses do not wait for it.
        self._waits: dict[trio.CancelScope, K] = {}

    def end_waits(self, key: bytes) -> None:
        for scope, awaited in self._waits.items():
            if awaited == key:
                scope.cancel()

    async def wait_for(self, key: K) -> None:
        """Returns when the batch ends. If it is of guesses, also when `key` is there or overdue."""
        if not self.is_guessed:
            return await self.task.wait()
        while not self.is_stalled and not (self.receiver and key in self.receiver.results):
            progress = self.progress
            with trio.move_on_after(_LONGEST_WAIT_FOR_A_GUESS) as scope:
                self._waits[scope] = key
                try:
                    return await self.task.wait()
                finally:
                    del self._waits[scope]
            self.is_stalled = self.progress == progress and scope.deadline <= trio.current_time()
            if not self.receiver or self.receiver.arriving != key:
                break
        return None

    def end_if_given_up(self, origin: str) -> None:
        """Frees its slot for the next reader, who may find the origin back."""
        if not self.is_guessed and all(timer.scope.cancel_called for timer in self.timers):
            self.failure = self.failure or UnavailableError(f"{origin} did not answer")
            self.scope.cancel()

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
        self._blocks = CachedBlocks(context)
        self._on_done = on_done
        self._batch_of: dict[K, _Batch[K]] = {}
        self._gathering: _Batch[K] | None = None
        self._reader_slots = Slots(origin.reader_batches)
        self._speculative_slots = trio.Semaphore(origin.speculative_batches)
        self._guesses: dict[K, int] = {}  # With their costs.
        self._guessed_cost = 0
        self._owners: dict[K, Guess] = {}  # Of guesses that are queued or under way.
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
        if batch is None or self._has_been_lost(batch, key, block):
            batch = self._gathering
            if batch is None or not self._fits(batch, cost):
                batch = self._gathering = self._start_batch()
            self._add(batch, key, cost)
        received = await self._outcome(batch, key, block, timer)
        if received is None and (len(batch.keys) > 1 or (not batch.failure and batch.is_guessed)):
            if self._batch_of.get(key, batch) is batch:
                self._add(self._start_batch(), key, cost)
            received = await self._outcome(batch := self._batch_of[key], key, block, timer)
        if received is None:
            raise copy(batch.failure or NotFoundError(f"{self.origin.name} does not have it"))
        return received

    def _has_been_lost(self, batch: _Batch[K], key: K, block: int) -> bool:
        """Returns whether a batch that is still under way has brought a block that is gone."""
        result = batch.receiver and batch.receiver.results.get(key)
        return isinstance(result, Digest) and self._blocks.block(result, block) is None

    async def _outcome(
        self, batch: _Batch[K], key: K, block: int, timer: StallTimer
    ) -> Received | None:
        """None if it did not come, and that may be another key's fault."""
        batch.wanted.setdefault(key, block)
        batch.timers.add(timer)
        try:
            await batch.wait_for(key)
        finally:
            batch.end_if_given_up(self.origin.name)
        receiver = batch.receiver
        assert receiver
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

    def guess(self, key: K, cost: int, owner: Guess) -> None:
        """It is never retried: a reader that needs it will meet the failure."""
        self._owners[key] = owner
        owner.note_start()
        self._context.guesses.note_start(key)
        self._queue(key, cost)

    def _queue(self, key: K, cost: int) -> None:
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
            self._context.nursery.start_soon(send, self._take_guesses())
        self._is_sending_guesses = False

    def _take_guesses(self) -> _Batch[K]:
        batch = _Batch[K](is_guessed=True)
        for key, cost in list(islice(self._guesses.items(), self.origin.keys_per_batch)):
            if batch.keys and not (self._fits(batch, cost) and self._may_share(batch.keys[0], key)):
                break
            self._add(batch, key, cost)
        self._guesses_taken.set()
        self._guesses_taken = trio.Event()
        return batch

    def _may_share(self, one: K, other: K) -> bool:
        """Returns whether two guesses may be in one batch, which has one limit on its bytes."""
        first, second = self._owners[one], self._owners[other]
        return first is second or first.most_bytes == second.most_bytes == math.inf

    async def _send(self, batch: _Batch[K]) -> None:
        if not batch.keys:
            return
        await batch.task.run(partial(self._request, batch))
        results = batch.receiver.results if batch.receiver else {}
        is_refused = isinstance(batch.failure, BatchTooLargeError)
        for key in batch.keys:
            if self._batch_of.get(key) is not batch:
                continue
            del self._batch_of[key]
            if is_refused and key not in batch.wanted and (cost := self.cost_of(key)):
                self._queue(key, cost)  # The guesses go again, fewer at a time.
            elif owner := self._owners.pop(key, None):
                if isinstance(result := results.get(key), Digest) and result != key:
                    owner.on_size(key, result.size)
                self._context.guesses.note_end(key, owner, result)
                owner.note_end(has_arrived=isinstance(result, Digest))
        await self._context.cache.wait_for_room()

    def _receiver_for(self, batch: _Batch[K], meter: ProgressMeter) -> Receiver[K]:
        def break_off(size: int) -> None:
            batch.scope.cancel()
            for owner in owners:
                owner.broken_off_at = size

        given = self.origin, self._context, batch.wanted, meter
        if not batch.is_guessed:
            return Receiver(*given)
        owners = {self._owners[key] for key in batch.keys}
        has_sizes = self.origin.size_of(batch.keys[0]) is not None
        most_bytes = math.inf if has_sizes else min(each.most_bytes for each in owners)
        return GuessReceiver(*given, most_bytes, batch.end_waits, break_off)

    async def _request(self, batch: _Batch[K]) -> None:
        def report(count: int) -> None:
            stall.extend()
            batch.progress, batch.is_stalled = batch.progress + count, False
            if any([timer.advance(count) for timer in batch.timers]):  # noqa: C419  Each is told.
                self._reader_slots.note_progress()

        origin, timeout, started = self.origin, self._context.timeout, trio.current_time()
        receiver = batch.receiver = self._receiver_for(batch, ProgressMeter(report))
        try:
            with batch.scope, stall_limit(timeout, origin.name) as stall:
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
