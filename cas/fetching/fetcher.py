"""The fetch engine: verified content by key, from the cache or else from an origin."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from functools import partial
from typing import Generic, TypeVar, cast

import trio

from cas.cache.blocks import BLOCK_BYTES, block_count
from cas.digest import Digest
from cas.errors import CasError, CorruptError, DeniedError, NotFoundError, OfflineError, concerning
from cas.fetching.aliases import known_digest
from cas.fetching.batches import Batcher
from cas.fetching.checks import K
from cas.fetching.claims import fetch_once
from cas.fetching.context import FetchContext
from cas.fetching.demand import NOBODY, current_demand, waiting
from cas.fetching.origin import Origin
from cas.fetching.outage import Outage
from cas.fetching.reading import CachedBlocks
from cas.fetching.retry import StallTimer, on_outage, retrying
from cas.fetching.streams import STREAMS, Streamer
from cas.fetching.transfers import RUN_BLOCKS, BlockRun, Expected, Received, Transfer, WholeBlob
from cas.fetching.unverified import UnverifiedBlocks
from cas.tree import Guess
from cas.util.tasks import SharedTask, SharedTasks

T = TypeVar("T")

_FIRST_GUESS_BYTES = 8 << 10
_GUESS_INERTIA = 8
_REMEMBERED_NAMES = 30_000


class Fetcher(Generic[K]):
    """Merges, batches, streams and retries the requests to one origin. It is a `BlobReader`."""

    def __init__(self, origin: Origin[K], context: FetchContext) -> None:
        self._origin = origin
        self._context = context
        self._cache = context.cache
        self.blocks = CachedBlocks(context)
        self._unverified = UnverifiedBlocks(context)
        self._batcher = Batcher(origin, context, self._note_arrivals)
        self._streamer = Streamer(origin, context)
        self._outage = Outage(context.timeout)
        # By key for a whole blob, and with the number of its first block for a run.
        self._downloads: SharedTasks[K | tuple[K, int], Received] = SharedTasks(context.nursery)
        self._speculative_streams = trio.Semaphore(STREAMS // 2)
        self._guess_timers: dict[K, StallTimer] = {}  # Of streams that no reader waits for yet.
        self._renewal: SharedTasks[None, bool] = SharedTasks(context.nursery)
        self._renewed_at = self._next_renewal = -1.0
        self._just_fetched: dict[bytes, Digest] = {}  # Spares a scan several lookups for each name.
        self._seen_bytes = _GUESS_INERTIA * _FIRST_GUESS_BYTES
        self._seen_count = _GUESS_INERTIA

    def switch_to(self, origin: Origin[K]) -> None:
        self._origin = self._batcher.origin = self._streamer.origin = origin

    @property
    def typical_size(self) -> int:
        """Of what has been fetched by name."""
        return self._seen_bytes // self._seen_count + 1

    def known(self, key: K) -> Digest | None:
        if isinstance(key, Digest):
            return key
        return self._just_fetched.get(key) or known_digest(self._cache, key)

    async def digest_of(self, key: K) -> Digest:
        if (digest := self.known(key)) is None:
            self._note_wait(key)
            self.blocks.note_awaited(digest := await self._fetch(key, 0))
        return digest

    async def read(self, digest: Digest, offset: int, length: int, name: K | None = None) -> bytes:
        """`name` is the blob's key, unless that is its digest."""
        fetch = partial(self._fetch_block, name or cast(K, digest))
        data = await self.blocks.read(digest, offset, length, fetch)
        self._context.guesses.note_read(name or digest)
        if digest in self._unverified.served:
            self._unverified.check(digest, self.blocks.recall(digest))
        return data

    def is_local(self, key: K) -> bool:
        if key in self._batcher or key in self._downloads or not self._origin.may_be_guessed:
            return True
        digest = self.known(key)
        return digest is not None and (digest in self._cache or digest.size == 0)

    async def prefetch(self, keys: Iterable[K], guess: Guess | None = None) -> None:
        if self._context.offline:
            return
        guess = guess or Guess(lambda _name, _size: None)
        await self._batcher.wait_for_room()
        large = [key for key in keys if not self._guess_in_batch(key, guess)]
        for key in large:
            if not self._guess_in_batch(key, guess):  # A lowered limit may have been lifted.
                await self._speculative_streams.acquire()
                guess.note_start()
                self._context.nursery.start_soon(self._guess_in_stream, key, guess)

    def _guess_in_batch(self, key: K, guess: Guess) -> bool:
        """False if it is still to be streamed."""
        if self.is_local(key):
            return True
        if cost := self._batcher.cost_of(key):
            self._batcher.guess(key, cost, guess)
        return cost is not None

    async def _guess_in_stream(self, key: K, guess: Guess) -> None:
        current_demand.set(NOBODY)
        if not (has_arrived := self.is_local(key)):
            received = None
            self._context.guesses.note_start(key)
            with suppress(Exception):  # A reader that needs the blob will meet the failure.
                download = self._download(key, 0)
                self._guess_timers[key] = StallTimer(self._context.timeout)
                received, has_arrived = await download.wait(), True
                if not isinstance(key, Digest):
                    guess.on_size(key, received.digest.size)
            self._guess_timers.pop(key, None)
            self._context.guesses.note_end(key, guess, received and received.digest)
        self._speculative_streams.release()
        guess.note_end(has_arrived=has_arrived)

    def _note_arrivals(self, keys: list[K], results: Mapping[bytes, Digest | CasError]) -> None:
        if results:
            self._outage.note_answer()
        if isinstance(keys[0], Digest):
            return
        if len(self._just_fetched) > _REMEMBERED_NAMES:
            self._just_fetched = {}
        for name, digest in list(results.items()):  # A thread that was abandoned may add more.
            if isinstance(digest, Digest):
                self._just_fetched[name] = digest
                self._seen_bytes += digest.size
                self._seen_count += 1

    async def _fetch_block(self, key: K, digest: Digest, number: int) -> bytes:
        self._note_wait(key)
        while True:
            download = self._download(key, number) if self._may_serve_unverified(key) else None
            if download and (block := await self._unverified.wait_for(digest, number)):
                return block
            if await self._fetch(key, number, download) != digest:
                raise CorruptError(f"{self._origin.describe(key)} is no longer {digest}")
            # Another reader's request may not have kept our block; then ours comes next.
            if (block := self.blocks.block(digest, number)) is not None:
                return block

    def _note_wait(self, key: K) -> None:
        demand = current_demand.get()
        is_under_way = key in self._batcher or key in self._downloads
        demand.is_guess |= is_under_way and key in self._context.guesses
        demand.has_waited |= is_under_way or not self._origin.is_derived

    def _may_serve_unverified(self, key: K) -> bool:
        is_allowed = self._context.serves_unverified and not self._context.offline
        is_large = is_allowed and isinstance(key, Digest) and key.size > BLOCK_BYTES
        return is_large and self._origin.has_streams

    async def _fetch(
        self, key: K, block: int, download: SharedTask[Received] | None = None
    ) -> Digest:
        """Afterwards `block` is at hand, unless the request was another reader's."""
        if self._context.offline and self._origin.needs_network:
            raise OfflineError(self._origin.describe(key))
        with concerning(self._origin.describe(key)), self._outage.watching():
            received = None
            if key not in self._downloads and self._batcher.cost_of(key):
                is_first = key not in self._batcher
                with nullcontext(NOBODY) if self._origin.is_derived else waiting() as demand:
                    received = await self._retrying(partial(self._from_batch, key, block))
                demand.add_bytes(received.digest.size if received and is_first else 0)
            received = received or await (download or self._download(key, block)).wait()
        self._context.recent.update(received.records)
        return received.digest

    async def _from_batch(self, key: K, block: int, timer: StallTimer) -> Received | None:
        if (cost := self._batcher.cost_of(key)) is None:
            return None
        fetch = partial(self._batcher.fetch, key, cost, block)
        if not self._origin.has_streams:  # Then it may be of any size.
            return await (fetch(timer) if key in self._batcher else self._once(key, fetch, timer))
        with trio.move_on_after(self._context.timeout / 2):
            return await fetch(timer)
        # Such a batch shows no progress until its end, so a slow link looks like a dead one.
        return await self._streamer.attempt(key, self._whole(key, block), timer)

    def _whole(self, key: K, block: int) -> WholeBlob:
        digest = self.known(key)
        size = self._origin.size_of(key) if digest is None else digest.size
        return WholeBlob(self._cache, Expected(key, size, self._origin), block)

    def _download(self, key: K, block: int) -> SharedTask[Received]:
        if timer := self._guess_timers.pop(key, None):
            timer.expect_within(self._outage.patience)  # From when someone starts to wait.
        digest = self.known(key)
        if digest and digest.size > BLOCK_BYTES and (index := self.blocks.recall(digest)):
            length = min(RUN_BLOCKS, self._cache.size // 2 // BLOCK_BYTES)
            first = block - block % length
            run = range(first, min(first + length, block_count(digest)))
            blocks = BlockRun(self._cache, digest, block, index, run)
            return self._downloads.join((key, first), partial(self._stream, key, blocks))
        whole = self._whole(key, block)
        stream: Callable[[], Awaitable[Received]] = partial(self._stream, key, whole)
        if digest and key not in self._downloads and self._may_serve_unverified(key):
            stream = self._unverified.watching(digest, whole, stream)
        return self._downloads.join(key, stream)

    async def _stream(self, key: K, transfer: Transfer) -> Received:
        attempt = partial(self._streamer.attempt, key, transfer)
        is_shared = isinstance(transfer, WholeBlob) and not self._may_serve_unverified(key)
        timer = self._guess_timers.get(key) if isinstance(transfer, WholeBlob) else None
        start = transfer.position
        with waiting() as demand:
            try:
                received = await self._retrying(
                    partial(self._once, key, attempt) if is_shared else attempt, timer
                )
            finally:
                demand.add_bytes(transfer.position - start)
        self._batcher.limit.note_success()
        self._note_arrivals([key], {key: received.digest})
        return received

    async def _once(
        self, key: K, attempt: Callable[[StallTimer], Awaitable[Received]], timer: StallTimer
    ) -> Received:
        """Makes the attempt, unless another process that shares the cache brings the blob."""

        def find() -> Received | None:
            digest = self.known(key)
            return Received(digest, []) if digest and digest in self._cache else None

        fetch, position = partial(attempt, timer), lambda: round(timer.progressed_at * 1000)
        return await fetch_once(key, fetch, find, self._context, position, timer.extend)

    async def _retrying(
        self, attempt: Callable[[StallTimer], Awaitable[T]], timer: StallTimer | None = None
    ) -> T:
        async def renewing(timer: StallTimer) -> T:
            started = trio.current_time()
            try:
                return await self._context.making_room(partial(attempt, timer))
            except (NotFoundError, DeniedError) as error:
                is_renewed = self._renewed_at >= started
                renew = partial(self._renew, error)
                if not is_renewed and not await self._renewal.join(None, renew).wait():
                    raise
            return await attempt(timer)

        if timer is None:
            (timer := StallTimer(self._context.timeout)).expect_within(self._outage.patience)
        return await retrying(renewing, self._context.timeout, self._origin.name, timer)

    async def _renew(self, cause: CasError) -> bool:
        started = trio.current_time()
        if started < self._next_renewal:
            return False
        outages: list[CasError] = []
        try:
            with on_outage(outages.append):
                renewed = await self._origin.renew(cause)
        except CasError:
            renewed = False  # The reader is better served by the first cause.
        now = trio.current_time()
        # A scan over many lost blobs must not keep the origin busy fetching again.
        self._next_renewal = now if outages else now + 10 * (now - started)
        if renewed:
            self._renewed_at = now
        return renewed


def fetcher_for(origin: Origin[K], context: FetchContext) -> Fetcher[K]:
    """A source's one fetcher for this kind of origin, which fetches from `origin` from now on.

    So an entry that the kernel has kept from an earlier revision, or another mirror, follows along.
    """
    fetcher = context.shared(type(origin), partial(Fetcher, origin, context))
    fetcher.switch_to(origin)
    return fetcher
