"""Puts content whose digest is not known yet into the cache. For worker threads."""

from collections.abc import Iterable
from typing import Self

import trio

from cas.cache.blocks import BLOCK_BYTES, BlobEncoder, encode
from cas.cache.segment import Record
from cas.cache.store import Cache
from cas.digest import SHA256, Digest

Content = bytes | Iterable[bytes]

_RECORDS_PER_PUT = 128


class Ingester:
    """Records are handed over in groups, and the last of them on leaving the `with` block."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._group: list[Record] = []
        self._group_bytes = 0
        self.total_bytes = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.flush()

    def add(self, content: Content) -> Digest:
        return self.add_for_reader(content, 0)[0]

    def add_for_reader(self, content: Content, wanted: int) -> tuple[Digest, list[Record]]:
        """Also returns the records that a reader of block `wanted` needs."""
        if isinstance(content, bytes) and len(content) <= BLOCK_BYTES:
            digest, records = encode(SHA256, content)
            self.total_bytes += digest.size
            self.keep(records[0])
            return digest, records
        # A blob that overflowed the cache would evict everything else, and then its own start.
        room = self._cache.size // 2 // BLOCK_BYTES
        first = 0 if wanted < room // 2 else wanted
        encoder, number, needed = BlobEncoder(SHA256), 0, []

        def take(blocks: list[Record]) -> None:
            nonlocal number
            for block in blocks:
                if number == wanted:
                    needed.append(block)
                if first <= number < first + room:
                    self.keep(block)
                number += 1

        for chunk in [content] if isinstance(content, bytes) else content:
            trio.from_thread.check_cancelled()
            take(encoder.add(chunk))
        digest, (*blocks, last) = encoder.finish()
        take(blocks)
        self.keep(last)
        self.total_bytes += digest.size
        return digest, [*needed, last]

    def keep(self, record: Record) -> None:
        # Reading what is already there marks it as used, and spares the disk a second copy.
        if self._cache.get(record[0]) is None:
            self.put(record)

    def put(self, record: Record) -> None:
        self._group.append(record)
        self._group_bytes += len(record[1])
        if self._group_bytes >= BLOCK_BYTES or len(self._group) >= _RECORDS_PER_PUT:
            trio.from_thread.check_cancelled()
            self.flush()

    def flush(self) -> None:
        group, self._group, self._group_bytes = self._group, [], 0
        if group:
            self._cache.put_blocking(group)
