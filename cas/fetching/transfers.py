"""The receiving end of a stream: checks the bytes and stores them. Called in worker threads."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from cas.cache.blocks import (
    BLOCK_BYTES,
    BlobEncoder,
    BlockCutter,
    block_count,
    block_key,
    indexed_key,
)
from cas.cache.segment import Record
from cas.cache.store import Cache
from cas.digest import Digest
from cas.errors import CorruptError, UnavailableError


class Transfer(ABC):
    """Survives a broken stream: the next one carries on from `position`."""

    position: int

    def __init__(self, digest: Digest, cache: Cache, wanted: int) -> None:
        self.digest = digest
        self._cache = cache
        self._wanted = wanted
        # What the reader needs, kept apart because the cache may lose it at any moment.
        self.wanted_records: dict[bytes, bytes] = {}
        self.restart()

    @abstractmethod
    def restart(self) -> None: ...

    @abstractmethod
    def add(self, chunk: bytes) -> bool:
        """Take the next bytes; true once no more are needed."""

    @abstractmethod
    def finish(self) -> None:
        """Raise unless all has arrived and is right."""

    def _ended_early(self) -> UnavailableError:
        return UnavailableError(f"the data ended after {self.position} of {self.digest.size} bytes")


class WholeBlob(Transfer):
    """The first transfer of a blob, which must see every byte to check the digest."""

    # Called with the keys of the blocks so far, after each chunk.
    on_blocks: Callable[[list[bytes]], None] | None = None

    def restart(self) -> None:
        self.position = 0
        self._keys: list[bytes] = []
        self._encoder = BlobEncoder(self.digest.function)
        self._next_block = 0
        self._kept = range(block_count(self.digest))
        if self.digest.size > self._cache.size * 3 // 4:
            # Storing it all would evict everything else and then the blob's own start.
            self._kept = range(self._wanted, self._wanted + self._cache.size // 2 // BLOCK_BYTES)

    def add(self, chunk: bytes) -> bool:
        self.position += len(chunk)
        if self.position > self.digest.size:
            raise CorruptError(f"received more than the expected {self.digest.size} bytes")
        self._store(self._encoder.add(chunk))
        if self.on_blocks:
            self.on_blocks(self._keys)
        return False

    def finish(self) -> None:
        if self.position < self.digest.size:
            raise self._ended_early()
        actual, (*blocks, last) = self._encoder.finish()
        self.digest.check(actual)
        self._store(blocks)
        self._cache.put_nowait([last])
        self.wanted_records.update([last])

    def _store(self, blocks: list[Record]) -> None:
        for record in blocks:
            if self._next_block == self._wanted:
                self.wanted_records = dict([record])
            if self._next_block in self._kept:
                self._cache.put_blocking([record])
            self._keys.append(record[0])
            self._next_block += 1


class BlockRun(Transfer):
    """Evicted blocks of a blob that was verified before, each checked against its index."""

    def __init__(self, digest: Digest, cache: Cache, wanted: int, index: bytes, run: range) -> None:
        self._index = index
        self._run = run
        super().__init__(digest, cache, wanted)

    def restart(self) -> None:
        self._next_block = self._run.start
        self.position = self._run.start * BLOCK_BYTES
        self._cutter = BlockCutter()

    def add(self, chunk: bytes) -> bool:
        chunk = chunk[: min(self._run.stop * BLOCK_BYTES, self.digest.size) - self.position]
        self.position += len(chunk)
        blocks = list(self._cutter.add(chunk))
        if self.position == self.digest.size and (rest := self._cutter.take_rest()):
            blocks.append(rest)
        for block in blocks:
            key = block_key(block)
            if key != indexed_key(self._index, self._next_block):
                offset = self._next_block * BLOCK_BYTES
                raise CorruptError(f"digest mismatch in the block at byte {offset}")
            if self._next_block == self._wanted:
                self.wanted_records[key] = block
            self._cache.put_blocking([(key, block)])
            self._next_block += 1
        return self._next_block == self._run.stop

    def finish(self) -> None:
        if self._next_block < self._run.stop:
            raise self._ended_early()
