"""What URIs stand for. A record is believed only while all of its content is in the store."""

import json
import math
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from cachetools import LRUCache, TTLCache
from google.rpc import code_pb2

from cas.digest import FUNCTIONS, Digest
from cas.server.reapi.errors import CallError, store_full
from cas.server.reapi.query import Query
from cas.server.reapi.store import Store
from cas.server.reapi.trees import blobs_of

_LEASE_SECONDS = 3600.0
_REMEMBERED_BLOBS = 200_000
_REMEMBERED_LEASES = 10_000


@dataclass(frozen=True)
class Record:
    """The digest that a URI stood for, and when."""

    digest: Digest
    is_directory: bool
    time: float  # Of the push, or of the start of the fetch.
    expires: float = math.inf
    exact: Mapping[str, str] = field(default_factory=dict)  # The qualifiers that pin it.
    version: Mapping[str, str] = field(default_factory=dict)  # HTTP's validators.

    def encode(self) -> bytes:
        digest = [self.digest.function.name, self.digest.hash.hex(), self.digest.size]
        expires = None if self.expires == math.inf else self.expires
        return json.dumps(vars(self) | {"digest": digest, "expires": expires}).encode()

    @classmethod
    def decode(cls, data: bytes) -> "Record":
        fields = json.loads(data)
        function, hex_hash, size = fields.pop("digest")
        expires = fields.pop("expires")
        digest = FUNCTIONS[function].parse(hex_hash, size)
        return cls(digest, expires=math.inf if expires is None else expires, **fields)


def _size_of(blobs: Sequence[Digest]) -> int:
    return sum(each.size for each in blobs)


class Records:
    """Blocks, and is safe in any thread."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._lock = threading.Lock()
        self._whole_trees: LRUCache[Digest, list[Digest]] = LRUCache(
            _REMEMBERED_BLOBS, getsizeof=len
        )
        # Forgotten at half their length, so that an answer is never about to expire.
        self._leases: TTLCache[tuple[Digest, bool], float] = TTLCache(
            _REMEMBERED_LEASES, _LEASE_SECONDS / 2
        )
        self._leasing = threading.Lock()

    def find(self, key: bytes, oldest: float = -math.inf) -> Record | None:
        record = self._load(key)
        if record is None or record.time < oldest or record.expires <= time.time():
            return None
        return None if self._survey(record)[1] else record

    def save(self, keys: Sequence[bytes], record: Record, query: Query | None = None) -> None:
        """What was just fetched for `query`, unless a fetch that started later has ended sooner."""
        needed, missing = self._survey(record)
        if missing:
            raise store_full()  # Its end has evicted its beginning.
        keys = [key for key in keys if not (old := self._load(key)) or old.time <= record.time]
        if query is None:
            self._store.save_record(keys, record.encode())
        else:
            label = query.label(_size_of(needed))
            self._store.save_labelled(dict.fromkeys(keys, label), record.encode())

    def size_of(self, record: Record) -> int:
        """Returns the bytes of its blobs, each counted once."""
        return _size_of(self._blobs(record))

    def push(
        self, queries: Sequence[Query], record: Record, blobs: list[Digest], trees: list[Digest]
    ) -> int:
        """Returns its size. What the store has of `blobs` and `trees` is kept with it."""
        if record.expires <= time.time() and not any(map(self._is_pushed, queries)):
            # That is how a push is removed, for which nobody should need to know its kind.
            queries = [replace(each, is_directory=not each.is_directory) for each in queries]
        needed, missing = self._survey(record)
        if missing and record.expires > time.time():
            if self._store.has_evicted(missing):
                raise store_full()
            raise CallError(
                code_pb2.FAILED_PRECONDITION,
                f"{len(missing)} of its blobs, such as {missing[0]}, are not in the store; "
                "upload them first",
            )
        hinted = {*blobs, *(blob for tree in trees for blob in blobs_of(self._store, tree))}
        hinted.difference_update(needed, self._store.missing(list(hinted)))
        size = _size_of(kept := [*needed, *hinted])
        labels = {each.pushed_key: each.label(size) for each in queries}
        self._store.save_held(labels, record.encode(), kept, record.expires)
        return size

    def _is_pushed(self, query: Query) -> bool:
        record = self._load(query.pushed_key)
        return record is not None and record.expires > time.time()

    def promise(self, record: Record) -> float | None:
        """Until when fetched content is sure to stay, if the store can afford to say."""
        key = record.digest, record.is_directory
        with self._leasing:
            if (until := self._leases.get(key)) is None:
                until = time.time() + _LEASE_SECONDS
                if not self._store.lease(self._blobs(record), until):
                    return None
                self._leases[key] = until
            return until

    def _load(self, key: bytes) -> Record | None:
        data = self._store.load_record(key)
        return None if data is None else Record.decode(data)

    def _blobs(self, record: Record) -> list[Digest]:
        if not record.is_directory:
            return [record.digest]
        with self._lock:
            known = self._whole_trees.get(record.digest)
        return known or blobs_of(self._store, record.digest)

    def _survey(self, record: Record) -> tuple[list[Digest], list[Digest]]:
        """The blobs that it needs, and those of them that are missing."""
        needed = self._blobs(record)
        missing = self._store.missing(needed)
        if record.is_directory and not missing and len(needed) <= _REMEMBERED_BLOBS:
            with self._lock:
                self._whole_trees[record.digest] = needed
        return needed, missing
