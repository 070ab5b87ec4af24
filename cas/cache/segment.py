"""One LMDB environment of checksummed records, which is only ever added to or dropped whole."""

import ctypes
import importlib.util
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import lmdb
from xxhash import xxh3_64_digest, xxh3_64_intdigest

Record = tuple[bytes, bytes]

NAME = re.compile(r"(\d{20})-(\d+)")
_CHECKSUM_BYTES = 8
_BOOKKEEPING_PAGES = 8
_MAX_READERS = 512
_OVERHEAD = 64 << 10  # The lock file, at 64 bytes a reader, and the directory itself.

if _guard := importlib.util.find_spec("cas.cache._bus"):
    ctypes.CDLL(_guard.origin)


def _checksum(key: bytes, value: bytes) -> bytes:
    # Seeding with the key also catches a damaged index that leads to another key's value.
    return xxh3_64_digest(value, seed=xxh3_64_intdigest(key))


def _pages(stat: Mapping[str, Any]) -> int:
    return int(stat["branch_pages"] + stat["leaf_pages"] + stat["overflow_pages"])


def _open_environment(path: Path, capacity: int) -> lmdb.Environment:
    # The binding touches as many bytes as a record claims to have, which is up to 4 GiB if its
    # length is damaged. Inside the map, bus.c makes that harmless.
    try:
        return _open_with_map(path, capacity + (4 << 30))
    except lmdb.MemoryError:  # The address space is limited.
        return _open_with_map(path, capacity)


def _open_with_map(path: Path, map_size: int) -> lmdb.Environment:
    return lmdb.open(
        str(path),
        map_size=map_size,
        create=False,
        mode=0o700,
        sync=False,  # What a power loss leaves is damage like any other, and is fetched again.
        max_readers=_MAX_READERS,
        lib_version=0,
    )


class Segment:
    """Not closed when it is dropped, since a reader in another thread may still hold it."""

    def __init__(self, path: Path) -> None:
        """Raises lmdb.Error or OSError if the files are missing or not a whole database."""
        self.path = path
        self.sequence, self.capacity = map(int, path.name.split("-"))
        self.damaged = False
        self._largest = 0
        self._data = path / "data.mdb"
        if self._data.stat().st_size == 0:
            raise lmdb.InvalidError("the file is empty")
        self._environment = _open_environment(path, self.capacity)
        pages = self._environment.info()["last_pgno"] + 1
        if self._data.stat().st_size < pages * self._environment.stat()["psize"]:
            raise lmdb.InvalidError("the file is truncated")

    @classmethod
    def create(cls, parent: Path, sequence: int, capacity: int) -> "Segment":
        """Built under another name, so that other processes see all of it or nothing."""
        path = parent / f"{sequence:020d}-{capacity}"
        draft = path.with_suffix(".new")
        draft.mkdir(mode=0o700)
        _open_environment(draft, capacity).close()
        return cls(draft.rename(path))

    def disk_bytes(self) -> int:
        try:
            largest, size = self._largest, self._data.stat().st_size
        except FileNotFoundError:
            largest, size = self._largest, 0
        # It only ever grows. One that was dropped has gone from its folder too.
        self.damaged |= size < largest and self.path.exists()
        self._largest = max(self._largest, size)
        return size and size + _OVERHEAD

    def get(self, key: bytes) -> bytes | None:
        try:
            with self._environment.begin(buffers=True) as transaction:
                stored = transaction.get(key)
                if stored is None:
                    return None
                if len(stored) > self.capacity:
                    raise lmdb.CorruptedError("a record is larger than its segment")
                value = bytes(stored[_CHECKSUM_BYTES:])
                return value if stored[:_CHECKSUM_BYTES] == _checksum(key, value) else None
        except lmdb.Error as error:
            self._note(error)
            return None

    def __contains__(self, key: bytes) -> bool:
        try:
            with self._environment.begin(buffers=True) as transaction:
                return transaction.cursor().set_key(key)  # Unlike `get`, touches no value.
        except lmdb.Error as error:
            self._note(error)
            return False

    def records(self) -> Iterator[tuple[bytes, bytes | None]]:
        """Every key, with its value unless that is damaged."""
        try:
            with self._environment.begin() as transaction:
                keys = list(transaction.cursor().iternext(values=False))
            yield from ((key, self.get(key)) for key in keys)
        except lmdb.Error as error:
            self._note(error)

    def close(self) -> None:
        """Only for one that no other thread has seen. All of it is then on the disk."""
        self._environment.sync(True)
        self._environment.close()

    def _note(self, error: lmdb.Error) -> None:
        if not isinstance(error, lmdb.ReadersFullError | lmdb.MemoryError):
            self.damaged = True

    def write(self, records: Iterable[Record]) -> None:
        """Store all of `records`, or none and raise lmdb.Error."""
        items = sorted(records)
        with self._marked(), self._environment.begin(write=True) as transaction:
            before = transaction.stat()
            transaction.cursor().putmulti(
                # One at a time, so that each copy reuses memory that the processor has at hand.
                (key, b"".join((_checksum(key, value), value)))
                for key, value in items
            )
            # At the worst, every page that was changed is copied to the end of the file.
            index_pages = before["branch_pages"] + before["leaf_pages"]
            copied = min(index_pages, len(items) + before["branch_pages"]) + _BOOKKEEPING_PAGES
            replaced = sum(_CHECKSUM_BYTES + len(value) for _, value in items) // before["psize"]
            added = max(_pages(transaction.stat()) - _pages(before), replaced)
            pages = self._environment.info()["last_pgno"] + copied + added
            if pages * before["psize"] > self.capacity - _OVERHEAD:
                raise lmdb.MapFullError("the segment is full")

    @contextmanager
    def _marked(self) -> Iterator[None]:
        """LMDB aborts a process that writes to some kinds of damage. No second one may try."""
        mark = self.path / "writing"
        try:
            mark.touch(exist_ok=False)
        except FileExistsError:
            raise lmdb.MapFullError("a process died while it wrote to the segment") from None
        except OSError:
            pass  # The write will say why.
        try:
            yield
        finally:
            mark.unlink(missing_ok=True)

    def free_stale_readers(self) -> None:
        """Reclaim the reader slots of killed processes."""
        with suppress(lmdb.Error):
            self._environment.reader_check()


def remove(path: Path) -> None:
    """Renamed first, so that a process opening the segment cannot bring its files back."""
    with suppress(FileNotFoundError):
        shutil.rmtree(path.rename(path.with_suffix(".old")), ignore_errors=True)
