"""The receiving end of a blob: checks the bytes and stores them. Called in worker threads."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import trio

from cas.cache.blocks import (
    BLOCK_BYTES,
    BlobEncoder,
    BlockCutter,
    block_key,
    indexed_key,
)
from cas.cache.segment import Record
from cas.cache.store import Cache
from cas.digest import SHA256, Digest, HashFunction
from cas.errors import CorruptError, UnavailableError
from cas.fetching.aliases import alias_record
from cas.fetching.checks import Check, KeySpace
from cas.util.chunks import Content, chunks_of

RUN_BLOCKS = 16  # So many are fetched again after an eviction, or held for a reader.


class Received(NamedTuple):
    """A verified blob, with what its reader needs, which the cache may lose at any moment."""

    digest: Digest
    records: list[Record]


class Expected(NamedTuple):
    """What a blob has to be. Without a key, any content is taken."""

    key: bytes | None = None
    size: int | None = None
    origin: KeySpace[Any] | None = None

    @property
    def function(self) -> HashFunction:
        return self.key.function if isinstance(self.key, Digest) else SHA256

    def new_check(self) -> Check | None:
        is_name = self.key is not None and not isinstance(self.key, Digest)
        return self.origin.check_for(self.key, self.size) if is_name and self.origin else None

    def verify(self, digest: Digest, check: Check | None) -> list[Record]:
        """Raises unless the blob is right. Returns the record that leads from a name to it."""
        if isinstance(self.key, Digest):
            self.key.check(digest)
        elif self.key is not None:
            assert check
            check.verify()
            return [alias_record(self.key, digest)]
        return []

    def verify_whole(self, content: bytes) -> tuple[Digest, list[Record]]:
        """As `verify`, with the digest of a blob that is in memory."""
        if check := self.new_check():
            check.hasher.update(content)
        digest = self.function.digest_of(content)
        return digest, self.verify(digest, check)


class Transfer(ABC):
    """Survives a broken stream: the next one carries on from `position`."""

    position: int

    def __init__(self, cache: Cache, size: int | None, wanted: int) -> None:
        """`wanted` is the number of the block that a reader waits for."""
        self.size = size
        self._cache = cache
        self._wanted = wanted
        self.restart()

    @abstractmethod
    def restart(self) -> None: ...

    @abstractmethod
    def add(self, chunk: bytes) -> bool:
        """Take the next bytes; true once no more are needed."""

    @abstractmethod
    def finish(self) -> Received:
        """Raise unless all has arrived and is right."""

    def _ended_early(self) -> UnavailableError:
        return UnavailableError(f"the data ended after {self.position} of {self.size} bytes")


class WholeBlob(Transfer):
    """The first transfer of a blob, which must see every byte to check it."""

    on_blocks: Callable[[], None] | None = None  # Called as `block_keys` grows.

    def __init__(self, cache: Cache, expected: Expected, wanted: int = 0) -> None:
        self._expected = expected
        super().__init__(cache, expected.size, wanted)
        self._kept, self._held = range(2**63), range(wanted, wanted + 1)
        if self.size is None or self.size > cache.size * 3 // 4:
            # Storing it all would evict everything else, and then the blob's own start.
            room = cache.size // 2 // BLOCK_BYTES
            first = 0 if wanted < room // 2 else wanted
            self._kept = range(first, first + room)
            self._held = range(wanted, wanted + (RUN_BLOCKS if self.size else 1))

    def restart(self) -> None:
        self.position = 0
        self.block_keys: list[bytes] = []
        self._records: list[Record] = []
        self._encoder = BlobEncoder(self._expected.function)
        self._check = self._expected.new_check()

    def add(self, chunk: bytes) -> bool:
        self.position += len(chunk)
        if self.size is not None and self.position > self.size:
            raise CorruptError(f"received more than the expected {self.size} bytes")
        if self._check:
            self._check.hasher.update(chunk)
        self._store(self._encoder.add(chunk))
        if self.on_blocks:
            self.on_blocks()
        return False

    def finish(self) -> Received:
        if self.position < (self.size or 0):
            raise self._ended_early()
        digest, (*blocks, last) = self._encoder.finish()
        alias = self._expected.verify(digest, self._check)
        self._store(blocks)
        _keep(self._cache, last, *alias)
        return Received(digest, [*self._records, last])

    def _store(self, blocks: list[Record]) -> None:
        for record in blocks:
            if len(self.block_keys) in self._held:
                self._records.append(record)
            if len(self.block_keys) in self._kept:
                _keep(self._cache, record)
            self.block_keys.append(record[0])


class BlockRun(Transfer):
    """Evicted blocks of a blob that was verified before, each checked against its index."""

    def __init__(self, cache: Cache, digest: Digest, wanted: int, index: bytes, run: range) -> None:
        self._digest = digest
        self._index = index
        self._run = run
        self._records: list[Record] = []
        super().__init__(cache, digest.size, wanted)

    def restart(self) -> None:
        self._next_block = self._run.start
        self.position = self._run.start * BLOCK_BYTES
        self._cutter = BlockCutter()

    def add(self, chunk: bytes) -> bool:
        chunk = chunk[: min(self._run.stop * BLOCK_BYTES, self._digest.size) - self.position]
        self.position += len(chunk)
        blocks = list(self._cutter.add(chunk))
        if self.position == self.size and (rest := self._cutter.take_rest()):
            blocks.append(rest)
        for block in blocks:
            key = block_key(block)
            if key != indexed_key(self._index, self._next_block):
                offset = self._next_block * BLOCK_BYTES
                raise CorruptError(f"digest mismatch in the block at byte {offset}")
            if self._next_block >= self._wanted:  # A small cache may lose them before their turn.
                self._records.append((key, block))
            self._cache.put_blocking([(key, block)])
            self._next_block += 1
        return self._next_block == self._run.stop

    def finish(self) -> Received:
        if self._next_block < self._run.stop:
            raise self._ended_early()
        return Received(self._digest, self._records)


_ANYTHING = Expected()


def store_blob(
    cache: Cache, content: Content, expected: Expected = _ANYTHING, wanted: int = 0
) -> Received:
    """For a blob that comes in one go."""
    trio.from_thread.check_cancelled()
    if isinstance(content, bytes) and len(content) <= BLOCK_BYTES:
        # Nearly every file is one of these, and needs none of the machinery of a stream.
        digest, alias = expected.verify_whole(content)
        _keep(cache, (digest, content), *alias)
        return Received(digest, [(digest, content)])
    blob = WholeBlob(cache, expected, wanted)
    for chunk in chunks_of(content):
        trio.from_thread.check_cancelled()
        blob.add(chunk)
    return blob.finish()


def _keep(cache: Cache, record: Record, *others: Record) -> None:
    # Reading what is already there marks it as used, and spares the disk a second copy.
    cache.put_blocking(others if cache.get(record[0]) is not None else (record, *others))
