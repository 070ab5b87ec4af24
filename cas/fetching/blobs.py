"""Verified blobs from the cache, or else from an origin."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial

import trio

from cas.cache.blocks import BLOCK_BYTES, block_count
from cas.digest import Digest
from cas.errors import CasError, CorruptError, DeniedError, NotFoundError, OfflineError
from cas.fetching.batches import Batcher
from cas.fetching.context import FetchContext
from cas.fetching.origin import Origin
from cas.fetching.reading import CachedBlocks
from cas.fetching.retry import StallTimer, retrying
from cas.fetching.streams import STREAMS, Download, Streamer
from cas.fetching.transfers import BlockRun, Transfer, WholeBlob
from cas.fetching.unverified import Arrivals, UnverifiedBlocks
from cas.util.tasks import SharedTask, SharedTasks

Records = Mapping[bytes, bytes]

_LONGEST_RUN = 16  # Blocks fetched again in one request after an eviction.


class Blobs:
    """The `cas.tree.BlobReader` for an origin that knows blobs by digest."""

    def __init__(self, origin: Origin, context: FetchContext) -> None:
        self._origin = origin
        self._context = context
        self._cache = context.cache
        self._blocks = CachedBlocks(context)
        self._unverified = UnverifiedBlocks(context)
        self._batcher = Batcher(origin, context)
        self._streamer = Streamer(origin, context)
        # Keyed by digest for a whole blob, and with a block number for a run.
        self._downloads: SharedTasks[Digest | tuple[Digest, int], Records] = SharedTasks(
            context.nursery
        )
        self._speculative_slots = trio.Semaphore(STREAMS // 2)
        self._renewal: SharedTasks[None, bool] = SharedTasks(context.nursery)
        self._renewed_at = self._next_renewal = -1.0

    async def read(self, digest: Digest, offset: int, length: int) -> bytes:
        data = await self._blocks.read(digest, offset, length, self._fetch_block)
        if self._unverified.served and digest in self._unverified.served:
            self._unverified.check(digest, self._blocks.recall(digest.key))
        return data

    def is_local(self, digest: Digest) -> bool:
        return (
            digest.size == 0
            or digest in self._batcher
            or digest in self._downloads
            or digest.key in self._cache
        )

    async def prefetch(self, digests: Iterable[Digest]) -> None:
        if self._context.offline:
            return
        small: list[Digest] = []
        large: list[Digest] = []
        for digest in dict.fromkeys(digests):
            (small if self._batcher.accepts(digest) else large).append(digest)
        await self._batcher.speculate(small)
        for digest in large:
            if not self.is_local(digest):
                await self._speculative_slots.acquire()
                self._context.nursery.start_soon(self._speculate, digest)

    async def _speculate(self, digest: Digest) -> None:
        if not self.is_local(digest):
            with suppress(Exception):  # A reader that needs the blob will meet the failure.
                await self._download(digest, 0).wait()
        self._speculative_slots.release()

    async def _fetch_block(self, digest: Digest, number: int) -> bytes:
        if self._context.offline:
            raise OfflineError(f"blob {digest}")
        try:
            if digest.size <= BLOCK_BYTES:
                return await self._fetch_small(digest)
            while True:
                # Another reader's download may not have kept our block; then ours comes next.
                task = self._download(digest, number)
                if block := await self._unverified.wait_for(digest, number):
                    return block
                records = await task.wait()
                self._context.recent.update(records)
                if (block := self._blocks.block(digest, number)) is not None:
                    return block
        except CasError as error:
            raise type(error)(f"blob {digest}: {error}") from None

    async def _fetch_small(self, digest: Digest) -> bytes:
        async def in_a_batch(timer: StallTimer) -> Records:
            if not self._batcher.accepts(digest):
                return {}
            with trio.move_on_after(self._context.timeout / 2):
                return {digest.key: await self._batcher.fetch(digest)}
            # A batch shows no progress until its end, so a slow link looks like a dead one.
            download = Download(WholeBlob(digest, self._cache, 0))
            await self._streamer.attempt(download, timer)
            return download.transfer.wanted_records

        records = await self._persist(in_a_batch) or await self._download(digest, 0).wait()
        return records[digest.key]

    def _download(self, digest: Digest, number: int) -> SharedTask[Records]:
        index = self._blocks.recall(digest.key) if digest.size > BLOCK_BYTES else None
        if index is None:
            whole = partial(WholeBlob, digest, self._cache, number)
            if not self._context.serves_unverified or digest.size <= BLOCK_BYTES:
                return self._downloads.join(digest, partial(self._stream, whole))
            self._unverified.arrivals.setdefault(digest, Arrivals())
            return self._downloads.join(digest, partial(self._stream_openly, whole()))
        length = min(_LONGEST_RUN, self._cache.size // 2 // BLOCK_BYTES)
        first = number - number % length
        run = range(first, min(first + length, block_count(digest)))
        blocks = partial(BlockRun, digest, self._cache, number, index, run)
        return self._downloads.join((digest, first), partial(self._stream, blocks))

    async def _stream_openly(self, transfer: WholeBlob) -> Records:
        digest, token = transfer.digest, trio.lowlevel.current_trio_token()
        arrivals = self._unverified.arrivals[digest]

        def on_blocks(keys: list[bytes]) -> None:
            arrivals.keys = keys
            token.run_sync_soon(arrivals.wake)

        transfer.on_blocks = on_blocks
        try:
            records = await self._stream(lambda: transfer)
            self._unverified.check(digest, records[digest.key])
            return records
        except CorruptError:
            self._unverified.mark_corrupt(digest)
            raise
        finally:
            del self._unverified.arrivals[digest]
            arrivals.has_ended = True
            arrivals.wake()

    async def _stream(self, new_transfer: Callable[[], Transfer]) -> Records:
        download = Download(new_transfer())

        async def attempt(timer: StallTimer) -> Records:
            await self._streamer.attempt(download, timer)
            return download.transfer.wanted_records

        return await self._persist(attempt)

    async def _persist(self, attempt: Callable[[StallTimer], Awaitable[Records]]) -> Records:
        async def renewing(timer: StallTimer) -> Records:
            started = trio.current_time()
            try:
                return await attempt(timer)
            except (NotFoundError, DeniedError) as error:
                renewal = partial(self._renew, error)
                if (
                    self._renewed_at < started
                    and not await self._renewal.join(None, renewal).wait()
                ):
                    raise
            return await attempt(timer)

        return await retrying(renewing, self._context.timeout, self._origin.name)

    async def _renew(self, cause: CasError) -> bool:
        started = trio.current_time()
        if started < self._next_renewal:
            return False
        try:
            renewed = await self._origin.renew(cause)
        except CasError:
            renewed = False  # The reader is better served by the first cause.
        now = trio.current_time()
        # A scan over many lost blobs must not keep the origin busy fetching again.
        self._next_renewal = now + 10 * (now - started)
        if renewed:
            self._renewed_at = now
        return renewed
