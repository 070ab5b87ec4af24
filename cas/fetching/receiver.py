"""The receiving end of a batch: checks each blob that an origin brings, and stores it."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Generic

import trio

from cas.cache.blocks import BLOCK_BYTES
from cas.cache.segment import Record
from cas.digest import Digest
from cas.errors import CasError, CorruptError
from cas.fetching.aliases import alias_record
from cas.fetching.checks import K, KeySpace
from cas.fetching.context import FetchContext
from cas.fetching.progress import ProgressMeter
from cas.fetching.transfers import Expected, Received, store_blob
from cas.util.chunks import Content, counted
from cas.util.threads import run_blocking


class Receiver(Generic[K]):
    """Takes the blobs of one batch. Each may fail alone. `add` is for worker threads."""

    def __init__(
        self,
        origin: KeySpace[K],
        context: FetchContext,
        wanted: Mapping[K, int],
        meter: ProgressMeter,
    ) -> None:
        """`wanted` has the block that a reader is waiting for, by key."""
        self._origin = origin
        self._context = context
        self.wanted = wanted
        # Call with the number of bytes whenever some arrive, or the readers give up.
        self.progress: Callable[[int], None] = meter.add
        self.results: dict[bytes, Digest | CasError] = {}
        self.records: dict[bytes, list[Record]] = {}  # For those readers.
        self.arriving: K | None = None

    def announce(self, key: K | None, size: int) -> None:
        """Takes note of a blob whose bytes are about to come. Its name may not be known yet."""
        self.arriving = key

    def add(self, key: K, content: Content, size: int | None = None) -> None:
        if size is not None:
            self.announce(key, size)
        try:
            self._note(key, self._store(content, Expected(key, size, self._origin), key))
        except CorruptError as error:
            self.results[key] = error

    def add_checked(self, content: Content, size: int, name: Callable[[], K]) -> None:
        """For an origin that learns a blob's name by hashing it, which need not be done twice.

        `name` is called once `content` has been used up, which raises if it is not wanted.
        """
        self.announce(None, size)
        cache, block = self._context.cache, max(self.wanted.values(), default=0)
        received = store_blob(cache, content, Expected(size=size), block)
        cache.put_blocking([alias_record(key := name(), received.digest)])
        self._note(key, received)

    def watching(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        return counted(chunks, self.progress)

    def _store(self, content: Content, expected: Expected, key: K | None) -> Received:
        content = content if isinstance(content, bytes) else self.watching(content)
        wanted = 0 if key is None else self.wanted.get(key, 0)
        return store_blob(self._context.cache, content, expected, wanted)

    def _note(self, key: bytes, received: Received) -> None:
        if key in self.wanted:
            self.records[key] = received.records
        self.results[key] = received.digest
        self.progress(1)

    async def add_all(self, contents: Mapping[Digest, bytes | CasError]) -> None:
        """Small blobs that have arrived together."""
        size = sum(len(data) for data in contents.values() if isinstance(data, bytes))
        self._context.statistics.bytes_fetched += size
        add = partial(self._add_all, contents)
        # Changing threads costs more than hashing a little.
        return await run_blocking(add) if size > 2 * BLOCK_BYTES else add()

    def _add_all(self, contents: Mapping[Digest, bytes | CasError]) -> None:
        records: list[Record] = []
        for digest, data in contents.items():
            if isinstance(data, CasError):
                self.results[digest] = data
                continue
            try:
                digest.check(digest.function.digest_of(data))
            except CorruptError as error:
                self.results[digest] = CorruptError(f"{self._origin.name}: {error}")
                continue
            records.append((digest, data))
            self.results[digest] = digest
            if digest in self.wanted:
                self.records[digest] = records[-1:]
        self._context.cache.put_nowait(records)


class GuessReceiver(Receiver[K]):
    """Takes a batch of guesses. It is long, so a reader is told as soon as its own blob is there.

    It asks for the batch to be broken off if blobs of unknown size turn out too large.
    """

    def __init__(
        self,
        origin: KeySpace[K],
        context: FetchContext,
        wanted: Mapping[K, int],
        meter: ProgressMeter,
        most_bytes: float,
        on_wanted: Callable[[bytes], None],
        on_too_large: Callable[[int], None],
    ) -> None:
        """The two functions are called on the event loop."""
        super().__init__(origin, context, wanted, meter)
        self._most_bytes = most_bytes
        self._announced = self._moved = self._moved_before = 0
        self._meter = meter
        self.progress = self._note_progress
        self._call = trio.lowlevel.current_trio_token().run_sync_soon
        self._on_wanted = on_wanted
        self._on_too_large = on_too_large

    def announce(self, key: K | None, size: int) -> None:
        self.arriving = key
        if key not in self.wanted:
            self._announced += size
            self._moved_before = self._moved
            self._check(self._announced, size)

    def _note_progress(self, count: int) -> None:
        """An origin may take in a whole blob, or a whole reply, before it announces any."""
        self._meter.add(count)
        self._moved += count
        self._check(self._moved, self._moved - self._moved_before)

    def _check(self, total: int, latest: int) -> None:
        if total > self._most_bytes:
            self._most_bytes = math.inf
            self._call(self._on_too_large, max(latest, 1))

    def _note(self, key: bytes, received: Received) -> None:
        super()._note(key, received)
        if key in self.wanted:
            self._call(self._on_wanted, key)
