"""The store on this machine's disk: small blobs in the index, and a file for each large one.

A crash leaves at worst a file that nothing names, which the next start removes, or an entry without
its file, which counts as missing.
"""

import os
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from cas.clients.reapi.protos.storage_pb2 import ActionResult
from cas.digest import FUNCTIONS, Digest, HashFunction
from cas.errors import InputError
from cas.server.reapi.directory import BLOBS, DRAFTS, INDEX
from cas.server.reapi.errors import not_found, store_full
from cas.server.reapi.index import Index
from cas.server.reapi.store import SMALL_BYTES, Store
from cas.util.chunks import file_chunks, opened_in_generator
from cas.util.durable import sync_directory

_ENTRY_BYTES, _HELD_BYTES = 256, 16  # What the index takes for each, roughly.
_EVICTED_AT_ONCE = 500
_MOST_USES_IN_MEMORY = 200_000
_REMEMBERED_EVICTIONS = 100_000
_LEASED_SHARE = 4
_SPARE_SHARE, _MOST_SPARE_BYTES = 4, 2 << 30  # Of a disk that fills before the store does.
_RECORD, _RESULT = b"record ", b"result "
# To earlier releases, a label is a record that nobody asks for.
_LABEL, _AFTER_LABELS = _RECORD + b"label ", _RECORD + b"label!"


class LocalStore(Store):
    functions = tuple(FUNCTIONS.values())
    can_hold = True

    def __init__(self, path: Path, limit: int) -> None:
        self.drafts = path / DRAFTS
        self._blobs = path / BLOBS
        self._limit = limit
        self._index = Index(path / INDEX)
        self._uses: dict[bytes, float] = {}  # Noted here, so that reading writes nothing.
        self._evicting = threading.Lock()  # Taken after the index's lock, if both are.
        self._file_bytes = self._index.bytes_in_files()
        self._draft_bytes = 0
        self._evicted: deque[int] = deque(maxlen=_REMEMBERED_EVICTIONS)  # Hashes of keys.
        self.bytes_evicted = 0
        self._take_stock()

    def _take_stock(self) -> None:
        for name in os.listdir(self._blobs):
            with suppress(ValueError, KeyError, InputError):
                function, hex_hash, size = name.split("-")
                digest = FUNCTIONS[function].parse(hex_hash, int(size))
                if self._index.absent([digest.key]):
                    self._path(digest).unlink()
        # The limit may have been lowered. A full disk is no cause to evict until there is a write.
        with self._index.lock, suppress(sqlite3.OperationalError):
            self._evict(self._limit)

    def close(self) -> None:
        self._write_uses()
        self._index.close()

    def _path(self, digest: Digest) -> Path:
        return self._blobs / f"{digest.function.name}-{digest.hash.hex()}-{digest.size}"

    def _has_file(self, digest: Digest) -> bool:
        try:
            return self._path(digest).stat().st_size == digest.size
        except FileNotFoundError:
            return False

    def missing(self, digests: Sequence[Digest]) -> list[Digest]:
        self._note_use(digests)  # First, so that what is found is not the next to go.
        with self._evicting:  # One that is under way has not seen these uses.
            pass
        absent = self._index.absent(digests)
        return [
            digest
            for digest in digests
            if (digest in absent and digest.size)
            or (digest.size > SMALL_BYTES and not self._has_file(digest))
        ]

    def size_of(self, function: HashFunction, raw_hash: bytes) -> int | None:
        least = Digest(function, raw_hash, 0).key  # Its other sizes are digits, which precede ":".
        return self._index.size_between(least, least[:-1] + b":")

    def read_many(self, digests: Sequence[Digest]) -> list[bytes | None]:
        keys = [digest.key for digest in digests]
        found = self._index.values(keys)
        for digest in digests:
            if not digest.size:
                found[digest.key] = b""
            elif digest.size > SMALL_BYTES:
                with suppress(FileNotFoundError):
                    found[digest.key] = self._path(digest).read_bytes()
        self._note_use(found)
        return list(map(found.get, keys))

    def read(self, digest: Digest, offset: int = 0) -> Generator[bytes, None, None]:
        if digest.size <= SMALL_BYTES:
            if (data := self.read_many([digest])[0]) is None:
                raise not_found(digest)
            yield data[offset:]
            return
        self._note_use([digest.key])
        try:
            with opened_in_generator(self._path(digest)) as descriptor:
                yield from file_chunks(descriptor, offset)
        except FileNotFoundError:
            raise not_found(digest) from None

    def write_many(self, blobs: Mapping[Digest, bytes]) -> None:
        self._save({digest.key: blobs[digest] for digest in self.missing(list(blobs))})

    def adopt(self, digest: Digest, draft: Path) -> None:
        if not self.missing([digest]):
            return
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        with self._index.lock:
            draft.rename(self._path(digest))
            sync_directory(self._blobs)
            if self._index.absent([digest.key]):
                with self._index.transaction():
                    self._index.add_entries({digest.key: digest.size})
                self._file_bytes += digest.size

    def reserve(self, size: int) -> None:
        with self._index.lock:
            if size > 0:
                self._make_room(size)
            self._draft_bytes += size

    def room(self) -> float:
        with self._index.lock:
            self._index.end_expired_holds()
            return max(0, self._capacity() - self._index.bytes_pinned())

    def _capacity(self) -> int:
        """The limit, or less if the disk would be full first. The log and `work/` need some."""
        disk = os.statvfs(self._blobs)
        within_reach = self.bytes_used() + disk.f_bavail * disk.f_frsize
        spare = min(within_reach // _SPARE_SHARE, _MOST_SPARE_BYTES)
        return min(self._limit, within_reach - spare) if disk.f_blocks else self._limit

    def has_evicted(self, digests: Sequence[Digest]) -> bool:
        with self._index.lock:
            return not {hash(digest.key) for digest in digests}.isdisjoint(self._evicted)

    def bytes_used(self) -> int:
        with self._index.lock:
            return self._index.bytes_used() + self._file_bytes + self._draft_bytes

    def load_result(self, instance: str, action: Digest) -> ActionResult | None:
        data = self._load(_result_key(instance, action))
        return None if data is None else ActionResult.FromString(data)

    def save_result(self, instance: str, action: Digest, result: ActionResult) -> None:
        self._save({_result_key(instance, action): result.SerializeToString()})

    def load_record(self, key: bytes) -> bytes | None:
        if (value := self._load(_RECORD + key)) is not None:
            self._note_use([_LABEL + key])
        return value

    def save_record(self, keys: Sequence[bytes], value: bytes) -> None:
        self._save({_RECORD + key: value for key in keys})

    def save_labelled(self, labels: Mapping[bytes, bytes], value: bytes) -> None:
        self._save(_labelled(labels, value))

    def save_held(
        self, labels: Mapping[bytes, bytes], value: bytes, blobs: Sequence[Digest], until: float
    ) -> None:
        records, names = _labelled(labels, value), [_RECORD + key for key in labels]
        with self._index.lock:
            # A push that ends at once frees space, so it has to work in a full store.
            if until > time.time():
                self._make_room(_cost(records) + _HELD_BYTES * len(blobs))
                if self.missing(blobs):
                    raise store_full()
            with self._index.transaction(is_durable=True):
                self._index.add_values(records)
                self._index.add_hold([*records, *(each.key for each in blobs)], until, names, 0)

    def labels(self) -> dict[bytes, bytes]:
        found = self._index.values_between(_LABEL, _AFTER_LABELS)
        return {key.removeprefix(_LABEL): label for key, label in found.items()}

    def peek_records(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        """Does not count as a use."""
        found = self._index.values([_RECORD + key for key in keys])
        return {key.removeprefix(_RECORD): value for key, value in found.items()}

    def holds_by_key(self) -> dict[bytes, int]:
        """Returns the key of each record that is held, with a number that those of a push share."""
        with self._index.lock:
            return {k.removeprefix(_RECORD): n for k, n in self._index.holds_by_name().items()}

    def bytes_held(self, key: bytes) -> int:
        with self._index.lock:
            return self._index.bytes_held(_RECORD + key)

    def forget(self, keys: Sequence[bytes]) -> None:
        """Removes records. What they held may be evicted from now on."""
        entries = [prefix + key for key in keys for prefix in (_RECORD, _LABEL)]
        with self._index.lock, self._index.transaction(is_durable=True):
            self._index.release(entries)
            self._index.remove(entries)

    def lease(self, blobs: Sequence[Digest], until: float) -> bool:
        size = sum(digest.size + _ENTRY_BYTES for digest in blobs)
        with self._index.lock, suppress(sqlite3.OperationalError):  # A full disk can still answer.
            affordable = self.room() // _LEASED_SHARE - self._index.bytes_leased()
            if size <= affordable and not self.missing(blobs):
                with self._index.transaction():
                    self._index.add_hold([digest.key for digest in blobs], until, (), size)
                return True
        return False

    def _load(self, key: bytes) -> bytes | None:
        found = self._index.values([key])
        self._note_use(found)
        return found.get(key)

    def _save(self, values: Mapping[bytes, bytes]) -> None:
        if values:
            with self._index.lock:
                self._make_room(_cost(values))
                with self._index.transaction():
                    self._index.add_values(values)

    def _note_use(self, keys: Iterable[bytes]) -> None:
        uses = dict.fromkeys(keys, time.time())  # Before the lookup, as `_uses` gets replaced.
        self._uses.update(uses)
        if len(self._uses) > _MOST_USES_IN_MEMORY:
            self._write_uses()

    def _write_uses(self) -> None:
        """They only order evictions, so a full disk may lose them."""
        with self._index.lock:
            uses, self._uses = self._uses, {}
            with suppress(sqlite3.OperationalError), self._index.transaction():
                self._index.mark_used(uses.copy())  # A reader may still be adding to it.

    def _make_room(self, size: int) -> None:
        if self.bytes_used() + size > self._capacity():
            self.check_room(self._draft_bytes + size)
            if not self._evict(self._capacity() - size):
                raise store_full()

    def _evict(self, most: int) -> bool:
        self._index.end_expired_holds()
        with self._evicting:
            self._write_uses()
            while (excess := self.bytes_used() - most) > 0:
                doomed = {}
                for key, entry_size in self._index.least_used(_EVICTED_AT_ONCE):
                    if excess > 0:
                        doomed[key] = entry_size
                        excess -= entry_size + _ENTRY_BYTES
                if not doomed:
                    break
                self._remove(doomed)
        self._index.shrink()
        return self.bytes_used() <= most

    def _remove(self, sizes: Mapping[bytes, int]) -> None:
        files = [
            Digest.from_key(key)
            for key, size in sizes.items()
            if size > SMALL_BYTES and not key.startswith((_RECORD, _RESULT))
        ]
        for digest in files:  # First, as on a full disk the index needs their space.
            self._path(digest).unlink(missing_ok=True)
        with self._index.transaction():
            self._index.remove(list(sizes))
        self._file_bytes -= sum(digest.size for digest in files)
        self._evicted.extend(map(hash, sizes))
        self.bytes_evicted += sum(sizes.values())


def _result_key(instance: str, action: Digest) -> bytes:
    return b"%b%b %b" % (_RESULT, action.key, instance.encode())


def _labelled(labels: Mapping[bytes, bytes], value: bytes) -> dict[bytes, bytes]:
    records = {_RECORD + key: value for key in labels}
    return records | {_LABEL + key: label for key, label in labels.items()}


def _cost(values: Mapping[bytes, bytes]) -> int:
    return sum(map(len, values.values())) + _ENTRY_BYTES * len(values)
