"""Reads a blob's bytes block by block: from the cache, and otherwise as the caller fetches them."""

from collections.abc import Awaitable, Callable

from cas.cache.blocks import BLOCK_BYTES, indexed_key
from cas.digest import Digest
from cas.fetching.aliases import NAMED, known_digest
from cas.fetching.context import FetchContext

_KERNEL_READ_BYTES = 16 << 10  # A blob this small is read in one request, so no copy is kept.
_MOST_AWAITED = 1024


class CachedBlocks:
    """The cache, with the blocks that were used last kept in memory."""

    def __init__(self, context: FetchContext) -> None:
        self._cache = context.cache
        self._recent = context.recent
        self._statistics = context.statistics
        self._awaited: set[Digest] = set()

    def note_awaited(self, digest: Digest) -> None:
        """A blob was fetched to learn its digest, so the first read of it will be no hit."""
        self._statistics.cache_misses += 1
        if len(self._awaited) >= _MOST_AWAITED:  # Most were only asked for their sizes.
            self._awaited.clear()
        self._awaited.add(digest)

    async def read(
        self,
        digest: Digest,
        offset: int,
        length: int,
        fetch: Callable[[Digest, int], Awaitable[bytes]],
    ) -> bytes:
        pieces = []
        while length:
            number, start = divmod(offset, BLOCK_BYTES)
            block = self.block(digest, number)
            if block is None:
                self._statistics.cache_misses += 1
                block = await fetch(digest, number)
            elif digest in self._awaited:
                self._awaited.remove(digest)
            else:
                self._statistics.cache_hits += 1
            piece = block[start : start + length]
            if not piece:
                raise ValueError(f"byte {offset} is outside {digest}")
            pieces.append(piece)
            offset += len(piece)
            length -= len(piece)
        return b"".join(pieces)

    def peek_whole(self, digest: Digest) -> bytes | None:
        """Of a blob of at most one block."""
        return self._cache.get(digest)

    def peek(self, digest: Digest, offset: int, length: int) -> bytes | None:
        """None unless it is all cached."""
        if digest.function is NAMED:
            known = known_digest(self._cache, digest)
            return known and self.peek(known, offset, length)
        pieces = []
        for number in range(offset // BLOCK_BYTES, -(-(offset + length) // BLOCK_BYTES)):
            if (block := self.block(digest, number)) is None:
                return None
            start = offset - number * BLOCK_BYTES
            pieces.append(block[max(0, start) : start + length])
        return b"".join(pieces)

    def block(self, digest: Digest, number: int) -> bytes | None:
        if digest.size <= _KERNEL_READ_BYTES:
            value = self._cache.get(digest.key)
            return self._recent.get(digest.key) if value is None else value
        record = self.recall(digest.key)
        if record is None or digest.size <= BLOCK_BYTES:
            return record
        return self.recall(indexed_key(record, number))

    def recall(self, key: bytes) -> bytes | None:
        value = self._recent.get(key)
        if value is None and (value := self._cache.get(key)) is not None:
            self._recent[key] = value
        return value
