"""What earlier imports from a repository have put in the store, by the names that git has for it.

It is one record: a count, and then rows of a hashed name, a hash and a size, the latest first.
"""

import struct
from collections.abc import Iterable
from contextlib import suppress
from hashlib import sha256
from itertools import islice

from cas.digest import Digest, HashFunction
from cas.server.reapi.errors import CallError
from cas.server.reapi.query import record_key
from cas.server.reapi.store import Store

_NAME_BYTES = 20
_COUNT = struct.Struct(">Q")
_TREES_KEPT = 2  # As many rows as so many of the largest tree need, which leaves room for branches.


class KnownFiles:
    """Serves one import. Every method but `add` blocks."""

    def __init__(self, store: Store, function: HashFunction, repository: bytes) -> None:
        self._store = store
        self._function = function
        self._key = record_key("files", repository.hex())
        self._row = struct.Struct(f">{_NAME_BYTES}s{len(function.empty_hash)}sQ")
        data = store.load_record(self._key) or bytes(_COUNT.size)
        [self._most_used] = _COUNT.unpack_from(data)
        self._earlier: dict[bytes, Digest] = {
            name: Digest(function, raw_hash, size)
            for name, raw_hash, size in self._row.iter_unpack(data[_COUNT.size :])
        }
        self._used: dict[bytes, Digest] = {}
        self._has_new = False

    def find(self, wanted: Iterable[Iterable[bytes]]) -> list[Digest | None]:
        """Returns for each file, given its names, the blob that it became, if the store has it."""
        rows = [next(filter(self._earlier.__contains__, map(_hashed, x)), b"") for x in wanted]
        found = {row: self._earlier[row] for row in rows if row}
        lost = set(self._store.missing(list(set(found.values())))) if found else set()
        present = {row: digest for row, digest in found.items() if digest not in lost}
        self._used |= present
        return list(map(present.get, rows))

    def add(self, name: bytes, digest: Digest) -> None:
        self._used[_hashed(name)], self._has_new = digest, True

    def save(self) -> None:
        if not self._has_new:
            return
        most_used = max(self._most_used, len(self._used))
        rows = islice((self._used | self._earlier | self._used).items(), _TREES_KEPT * most_used)
        packed = b"".join(self._row.pack(name, each.hash, each.size) for name, each in rows)
        with suppress(CallError):  # Without it, the next import only takes longer.
            self._store.save_record([self._key], _COUNT.pack(most_used) + packed)


def _hashed(name: bytes) -> bytes:
    return sha256(name).digest()[:_NAME_BYTES]
