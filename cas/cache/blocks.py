"""How a blob is laid out in the cache.

A blob of up to one block is a single record under its digest. A larger one is cut into blocks,
each stored under its own BLAKE3 hash, and its digest leads to an index of those hashes. So blocks
can be stored as they arrive: nothing leads to them until the whole blob has been verified and its
index is written. The index also lets an evicted block be fetched and checked alone.
"""

from collections.abc import Iterator

from blake3 import blake3

from cas.cache.segment import Record
from cas.digest import Digest, HashFunction

BLOCK_BYTES = 1 << 20
_HASH_BYTES = 32
_BLOCK_PREFIX = b"block:"


def block_count(digest: Digest) -> int:
    return -(-digest.size // BLOCK_BYTES)


def block_key(block: bytes) -> bytes:
    return _BLOCK_PREFIX + blake3(block).digest()


def indexed_key(index: bytes, number: int) -> bytes:
    """The key of a blob's block, given the blob's index."""
    return _BLOCK_PREFIX + index[number * _HASH_BYTES : (number + 1) * _HASH_BYTES]


class BlockCutter:
    """Regroups chunks of any size into whole blocks."""

    def __init__(self) -> None:
        self._pieces: list[memoryview] = []
        self._held = 0

    def add(self, chunk: bytes) -> Iterator[bytes]:
        if len(chunk) == BLOCK_BYTES and not self._held:  # As many servers send them.
            yield chunk
            return
        rest = memoryview(chunk)
        while rest:
            piece = rest[: BLOCK_BYTES - self._held]
            rest = rest[len(piece) :]
            self._pieces.append(piece)
            self._held += len(piece)
            if self._held == BLOCK_BYTES:
                yield self.take_rest()

    def take_rest(self) -> bytes:
        block = b"".join(self._pieces)
        self._pieces, self._held = [], 0
        return block


class BlobEncoder:
    """Turns a stream of bytes into its digest and its records, in constant memory."""

    def __init__(self, function: HashFunction) -> None:
        self._function = function
        self._hasher = function.new()
        self._cutter = BlockCutter()
        self._hashes: list[bytes] = []
        self._first_block: bytes | None = None
        self.size = 0

    def add(self, chunk: bytes) -> list[Record]:
        """The blocks that `chunk` completes, in order."""
        self._hasher.update(chunk)
        self.size += len(chunk)
        blocks = list(self._cutter.add(chunk))
        if self._first_block is not None:
            blocks.insert(0, self._first_block)
        # A blob of exactly one block has no index, so hold that block until more comes.
        self._first_block = blocks.pop() if self.size == BLOCK_BYTES else None
        return [self._record(block) for block in blocks]

    def finish(self) -> tuple[Digest, list[Record]]:
        """The digest and the remaining records. Store them only if the digest is right."""
        digest = Digest(self._function, self._hasher.digest(), self.size)
        rest = self._first_block or self._cutter.take_rest()
        if self.size <= BLOCK_BYTES:
            return digest, [(digest.key, rest)]
        records = [self._record(rest)] if rest else []
        return digest, [*records, (digest.key, b"".join(self._hashes))]

    def _record(self, block: bytes) -> Record:
        key = block_key(block)
        self._hashes.append(key.removeprefix(_BLOCK_PREFIX))
        return key, block


def encode(function: HashFunction, data: bytes) -> tuple[Digest, list[Record]]:
    """The digest and records of a blob that is already in memory."""
    if len(data) <= BLOCK_BYTES:
        digest = function.digest_of(data)
        return digest, [(digest.key, data)]
    encoder = BlobEncoder(function)
    blocks = encoder.add(data)
    digest, rest = encoder.finish()
    return digest, blocks + rest
