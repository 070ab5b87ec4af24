"""One LMDB environment of checksummed records, which is only ever added to or dropped whole."""

import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import lmdb
from xxhash import xxh3_64_digest, xxh3_64_intdigest

Record = tuple[bytes, bytes]

NAME = re.compile(r"(\d{20})-(\d+)")
_CHECKSUM_BYTES = 8
_MAX_READERS = 512
_OVERHEAD = 64 << 10  # The lock file, at 64 bytes a reader, and the directory itself.


def _checksum(key: bytes, value: bytes) -> bytes:
    # Seeding with the key also catches a damaged index that leads to another key's value.
    return xxh3_64_digest(value, seed=xxh3_64_intdigest(key))


def _open_environment(path: Path, capacity: int) -> lmdb.Environment:
    return lmdb.open(
        str(path),
        map_size=capacity - _OVERHEAD,
        create=False,
        mode=0o700,
        metasync=False,  # Power loss may undo the last commit, but cannot break the tree.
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
        self._data = path / "data.mdb"
        if self._data.stat().st_size == 0:
            raise lmdb.InvalidError("the file is empty")
        self._environment = _open_environment(path, self.capacity)
        # Touching a mapped page past the end of a file is SIGBUS, so rule that out here.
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
            return self._data.stat().st_size + _OVERHEAD
        except FileNotFoundError:
            return 0

    def get(self, key: bytes) -> bytes | None:
        try:
            with self._environment.begin(buffers=True) as transaction:
                stored = transaction.get(key)
                if stored is None:
                    return None
                value = bytes(stored[_CHECKSUM_BYTES:])
                return value if stored[:_CHECKSUM_BYTES] == _checksum(key, value) else None
        except lmdb.Error as error:
            self._note(error)
            return None

    def __contains__(self, key: bytes) -> bool:
        try:
            with self._environment.begin(buffers=True) as transaction:
                return transaction.get(key) is not None
        except lmdb.Error as error:
            self._note(error)
            return False

    def records(self) -> Iterator[tuple[bytes, bytes | None]]:
        """Every key, with its value unless that is damaged."""
        try:
            with self._environment.begin() as transaction:
                for key, stored in transaction.cursor():
                    value = stored[_CHECKSUM_BYTES:]
                    yield key, value if stored[:_CHECKSUM_BYTES] == _checksum(key, value) else None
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
        items = [(key, _checksum(key, value) + value) for key, value in sorted(records)]
        with self._environment.begin(write=True) as transaction:
            transaction.cursor().putmulti(items)

    def free_stale_readers(self) -> None:
        """Reclaim the reader slots of killed processes."""
        with suppress(lmdb.Error):
            self._environment.reader_check()


def remove(path: Path) -> None:
    """Renamed first, so that a process opening the segment cannot bring its files back."""
    with suppress(FileNotFoundError):
        shutil.rmtree(path.rename(path.with_suffix(".old")), ignore_errors=True)
