"""Brings back what the cache has evicted of an unpacked archive, without a pass for each miss."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

from cas.cache.blocks import BLOCK_BYTES, block_count, block_key, indexed_key
from cas.cache.segment import Record
from cas.clients.http.files import Work
from cas.digest import SHA256, Digest
from cas.errors import CorruptError
from cas.fetching.context import FetchContext
from cas.fetching.reading import CachedBlocks
from cas.sources.archives.cursor import Cursor, Pass
from cas.sources.archives.entry_points import EntryPoints, Stretch
from cas.sources.archives.members import ByteStream
from cas.util.chunks import counted
from cas.util.tasks import run_all
from cas.util.threads import ThreadedChunks, run_blocking

OnProgress = Callable[[int], None]
OpenRange = Callable[[int, int], AbstractAsyncContextManager[ThreadedChunks]]

_HELD_BYTES = 16 << 20  # Of each recovery, also in memory: a small cache loses them too soon.
_NEAR_BYTES = _HELD_BYTES // 2
_NEAR_BLOCKS = 64
_HEADER_BYTES = 2048
_RANGES_AT_ONCE = 8
_CURSORS = 2  # One look back, at a hard link's target say, must not cost a scan its place.


class Contents:
    """The blocks of an archive's files, by their keys in the cache and in the archive's order."""

    def __init__(self) -> None:
        self.keys: list[bytes] = []
        self.sizes = array("q")
        self.positions = array("q")
        self.listed: list[bytes] = []  # The same keys, in the order of a walk.
        self.indexes: dict[Digest, bytes] = {}  # Of the files that have several blocks.

    @property
    def cache_bytes(self) -> int:
        """At most, with what each record wastes."""
        return sum(self.sizes) + _HEADER_BYTES * len(self.sizes)

    def keys_of(self, digest: Digest) -> list[bytes]:
        if digest.size <= BLOCK_BYTES:
            return [digest] if digest.size else []
        return [indexed_key(self.indexes[digest], n) for n in range(block_count(digest))]

    def span(self, number: int) -> range:
        return range(self.positions[number], self.positions[number] + self.sizes[number])


class RandomAccess(NamedTuple):
    """How to read a part of an archive without what comes before it."""

    points: EntryPoints
    size: int
    open: OpenRange


class Recovery:
    """Follows a reader through the archive's order or a walk's, and fetches ahead in that order.

    Parts of the archive are read where that is possible. Elsewhere a pass waits for the reader,
    and one that has to start again brings as much as the cache can keep.
    """

    def __init__(
        self, contents: Contents, access: RandomAccess | None, whole: Pass, context: FetchContext
    ) -> None:
        self.contents = contents
        self._access = access
        self._whole = whole
        self._context = context
        self._blocks = CachedBlocks(context)
        self._cursors: list[Cursor] = []  # The last used comes last.
        self._next = 0  # The block after those that were last brought.
        self._walked = range(0)  # In `listed`: where a walk would miss next.
        self._ahead = 0  # In bytes.
        self._held: dict[bytes, bytes] = {}
        self._held_bytes = 0

    def close(self) -> None:
        for cursor in self._cursors:
            cursor.close()

    async def block(self, key: bytes, on_progress: OnProgress) -> bytes | None:
        """None if the archive has no such block. One call at a time."""
        if (block := self._blocks.recall(key)) is not None:
            return block
        try:
            numbers = await run_blocking(self._plan, key)
        except ValueError:
            return None
        held = self._held = {key: b""}
        self._held_bytes = 0
        near, far = await run_blocking(self._group, numbers)
        await run_all((partial(self._read, *run, on_progress) for run in near), _RANGES_AT_ONCE)
        for number in far:
            await self._read_on(number, on_progress)
        self._held = {}
        self._context.recent.update(held)
        return held[key]

    # What to bring

    def _plan(self, key: bytes) -> list[int]:
        contents, room = self.contents, max(self._context.cache.size // 3, _HELD_BYTES)
        number = _find(contents.keys, key, self._next)
        rank = _find(contents.listed, key, self._walked.start)
        position = contents.positions[number]
        skipped = position - contents.positions[min(self._next, len(contents.keys) - 1)]
        is_walking, self._walked = rank in self._walked, range(rank, rank + _NEAR_BLOCKS)
        self._ahead = min(2 * self._ahead + BLOCK_BYTES, room)
        is_far = self._stretch(contents.span(number)) is None
        is_reached = skipped >= 0 or any(each.reaches(position) for each in self._cursors)
        if is_far and (is_reached or not is_walking):
            numbers = self._around(number)
        elif not is_far and 0 <= skipped < BLOCK_BYTES and not (is_walking and skipped):
            numbers = list(self._within(range(number, len(contents.keys)), self._ahead))
        elif is_walking:
            numbers = self._along_walk(rank, room if is_far else self._ahead)
        else:
            numbers, self._ahead = [number], 0
        self._next = numbers[-1] + 1
        if is_far:  # What is cached now may be gone by the time that the reader gets there.
            return numbers
        cached = self._context.cache, self._context.recent
        keys = contents.keys
        return [n for n in numbers if keys[n] == key or not any(keys[n] in c for c in cached)]

    def _within(self, numbers: Iterable[int], room: int) -> Iterator[int]:
        for number in numbers:
            yield number
            if (room := room - self.contents.sizes[number] - _HEADER_BYTES // 8) <= 0:
                return

    def _around(self, number: int) -> list[int]:
        """Those before it go by anyway, and readers in several threads overtake each other."""
        positions = self.contents.positions
        reached = [each.position for each in self._cursors if each.reaches(positions[number])]
        earlier = self._within(range(number - 1, -1, -1), _NEAR_BYTES)
        before = [each for each in earlier if positions[each] >= max(reached, default=0)]
        return [*reversed(before), *self._within(range(number, len(positions)), _NEAR_BYTES)]

    def _along_walk(self, rank: int, room: int) -> list[int]:
        contents = self.contents
        numbers = dict(zip(contents.keys, range(len(contents.keys)), strict=True))
        walk = (numbers[key] for key in islice(contents.listed, rank, None))
        planned = list(self._within(walk, room))
        self._walked = range(rank, rank + 2 * len(planned) + _NEAR_BLOCKS)
        return sorted(set(planned))

    def _stretch(self, span: range) -> Stretch | None:
        """None if it is so far from an entry point that a pass had better wait there."""
        stretch = self._access and self._access.points.stretch(span)
        most = max(self._context.cache.size // 16, _HELD_BYTES // 4)
        return stretch if stretch and len(stretch.positions) <= most else None

    def _group(self, numbers: list[int]) -> tuple[list[tuple[Stretch, list[int]]], list[int]]:
        """The runs of blocks that are worth one request each, and the blocks for a pass."""
        runs: list[tuple[Stretch, list[int]]] = []
        far = []
        for number in numbers:
            if (own := self._stretch(self.contents.span(number))) is None:
                far.append(number)
            elif runs and own.offsets.start - (last := runs[-1][0]).offsets.stop <= _HEADER_BYTES:
                joined = last._replace(offsets=range(last.offsets.start, own.offsets.stop))
                runs[-1] = joined, runs[-1][1]
                runs[-1][1].append(number)
            else:
                runs.append((own, [number]))
        # A scan pays for more than it gets where the points are sparse, and so takes longer steps.
        cost = sum(len(stretch.offsets) for stretch, _ in runs)
        self._ahead = self._ahead and max(self._ahead, cost)
        return runs, far

    # Bringing it

    async def _read(self, stretch: Stretch, numbers: list[int], on_progress: OnProgress) -> None:
        def take(stored: Iterator[bytes]) -> None:
            stream = ByteStream(stretch.decode(stored), stretch.positions.start)
            for number in numbers:
                stream.skip_to(self.contents.positions[number])
                block = stream.read(self.contents.sizes[number])
                self._context.cache.put_blocking([self._record(number, block)])
            for _ in stored:  # Lets the connection be used again.
                pass

        await self._consume(stretch.offsets, lambda chunks: take(counted(chunks, on_progress)))

    async def _consume(self, offsets: range, work: Work[None]) -> None:
        assert self._access
        async with self._access.open(offsets.start, offsets.stop) as chunks:
            await run_blocking(work, chunks.blocking, abandon=True)

    async def _read_on(self, number: int, on_progress: OnProgress) -> None:
        span = self.contents.span(number)
        cursor, pieces = self._cursor_for(span), []
        while span and (piece := await cursor.read(span.start, len(span), on_progress)):
            pieces.append(piece)
            span = span[len(piece) :]
        self._context.cache.put_nowait([self._record(number, b"".join(pieces))])
        await self._context.cache.wait_for_room()

    def _cursor_for(self, span: range) -> Cursor:
        start, run = 0, self._whole
        if self._access:
            positions, offsets, decode = self._access.points.stretch(span)
            start, rest = positions.start, range(offsets.start, self._access.size)

            async def run(work: Work[None]) -> None:
                await self._consume(rest, lambda stored: work(decode(stored)))

        usable = [
            c for c in self._cursors if c.reaches(span.start) and c.position >= start - _NEAR_BYTES
        ]
        cursor = max(usable, key=lambda each: each.position, default=None)
        cursor = cursor or Cursor(run, start, self._context.nursery)
        self._cursors = [*(each for each in self._cursors if each is not cursor), cursor]
        if len(self._cursors) > _CURSORS:
            self._cursors.pop(0).close()
        return cursor

    def _record(self, number: int, block: bytes) -> Record:
        key = self.contents.keys[number]
        if key != (SHA256.digest_of(block) if isinstance(key, Digest) else block_key(block)):
            raise CorruptError("a member is not what it was")
        if self._held_bytes < _HELD_BYTES or key in self._held:
            self._held[key] = block
            self._held_bytes += len(block)
        return key, block


def _find(keys: Sequence[bytes], key: bytes, start: int) -> int:
    """Where files are equal, the next one from `start` on."""
    with suppress(ValueError):
        return keys.index(key, start)
    return keys.index(key)
