"""Puts content whose digest is not known yet into the cache. For worker threads."""

from collections.abc import Iterable

import trio

from cas.cache.blocks import BlobEncoder, encode
from cas.cache.segment import Record
from cas.cache.store import Cache
from cas.digest import SHA256, Digest


class Ingester:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self.total_bytes = 0

    def add_stream(self, chunks: Iterable[bytes]) -> Digest:
        encoder = BlobEncoder(SHA256)
        for chunk in chunks:
            self._store(encoder.add(chunk))
        digest, records = encoder.finish()
        self._store(records)
        return digest

    def add_bytes(self, data: bytes) -> Digest:
        digest, records = encode(SHA256, data)
        self._store(records)
        return digest

    def _store(self, records: list[Record]) -> None:
        trio.from_thread.check_cancelled()
        self.total_bytes += sum(len(value) for _, value in records)
        # Reading what is already there marks it as used, and spares the disk a second copy.
        if missing := [record for record in records if self._cache.get(record[0]) is None]:
            self._cache.put_blocking(missing)
