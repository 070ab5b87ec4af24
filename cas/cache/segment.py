"""One LMDB environment of checksummed records, which is only ever added to or dropped whole."""

import errno
import os
import re
import shutil
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from cas.cache import _btree

Record = tuple[bytes, bytes]

NAME = re.compile(r"(\d{20})-(\d{1,15})")
_MAX_READERS = 512
_OVERHEAD = 64 << 10  # The lock file, at 64 bytes a reader, and the directory itself.


class UnwritableError(OSError):
    """The segment is full or damaged, and another may do."""


def _checksum(key: bytes, value: bytes) -> bytes:
    # Seeding with the key also catches a damaged index that leads to another key's value.
    return xxh3_64_digest(value, seed=xxh3_64_intdigest(key))


def _commit(path: Path, capacity: int, records: list[Record]) -> None:
    """Open only meanwhile: LMDB resets a lock file that nobody has open, damaged or not."""
    import lmdb

    _btree.set_writing(True)
    try:
        with (
            lmdb.open(
                str(path),
                map_size=capacity - _OVERHEAD,
                create=False,
                mode=0o700,
                sync=False,  # What a power loss leaves is damage like any other.
                max_readers=_MAX_READERS,
                lib_version=0,
            ) as environment,
            environment.begin(write=True) as transaction,
        ):
            # One at a time, so that each copy reuses memory that the processor has at hand.
            transaction.cursor().putmulti((k, b"".join((_checksum(k, v), v))) for k, v in records)
    except lmdb.Error as error:
        is_of_disk = type(error) in (lmdb.Error, lmdb.DiskError)
        raise (OSError if is_of_disk else UnwritableError)(str(error)) from None
    finally:
        _btree.set_writing(False)


class Segment:
    """A file of records that any thread may read. Damage is a miss, and sets `damaged`."""

    def __init__(self, path: Path, is_pin: bool = False) -> None:
        """Raises OSError only for what may pass, such as a lack of descriptors."""
        self.path = path
        self.sequence, self.capacity = map(int, path.name.split("-"))
        self.damaged = False
        self._is_pin = is_pin
        self._data = path / "data.mdb"
        self._map: object = None
        self._inode = 0
        try:
            with open(
                self._data, "rb", 0, opener=lambda p, f: os.open(p, f | os.O_NONBLOCK)
            ) as file:
                status = os.fstat(file.fileno())
                self._map = _btree.map(file.fileno(), status.st_size if is_pin else self.capacity)
                self._inode = status.st_ino
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):
                raise
        self.check_file()

    @classmethod
    def create(cls, parent: Path, sequence: int, capacity: int) -> "Segment":
        """Built under another name, so that other processes see all of it or nothing."""
        path = parent / f"{sequence:020d}-{capacity}"
        draft = path.with_suffix(".new")
        draft.mkdir(mode=0o700)
        _commit(draft, capacity, [])
        return cls(draft.rename(path))

    def check_file(self) -> None:
        """Notice if the file is gone, replaced or of the wrong length, or its header is damaged."""
        try:
            length, status = _btree.length(self._map), self._data.stat()
            extra = status.st_size - (length or status.st_size)  # A killed writer leaves some.
            self.damaged |= (
                status.st_ino != self._inode or extra < 0 or (self._is_pin and extra > 0)
            )
        except (ValueError, OSError):
            self.damaged |= self.path.exists()  # One that was dropped has lost its folder too.

    def disk_bytes(self) -> int:
        try:
            return self._data.stat().st_size + _OVERHEAD
        except OSError:
            return 0

    def get(self, key: bytes) -> bytes | None:
        try:
            found = _btree.find(self._map, key, True)
        except ValueError:
            self.damaged = True
            return None
        if found is None:
            return None
        if found[0] == _checksum(key, found[1]):
            return found[1]
        self.damaged |= self._is_pin  # Elsewhere the record is just written again.
        return None

    def __contains__(self, key: bytes) -> bool:
        try:
            return _btree.find(self._map, key, False) is not None
        except ValueError:
            self.damaged = True
            return False

    def records(self, left_out: Container[bytes] = ()) -> Iterator[tuple[bytes, bytes | None]]:
        """The keys up to any damage in the tree, each with its value unless that is damaged."""
        keys: list[bytes] = []
        try:
            _btree.list_keys(self._map, keys)
        except ValueError:
            self.damaged = True
        return ((key, self.get(key)) for key in keys if key not in left_out)

    def sync(self) -> None:
        with self._data.open("rb") as file:
            os.fsync(file.fileno())

    def write(self, records: Iterable[Record]) -> None:
        """Store all of `records`, or none and raise OSError. Other writers must be kept out."""
        items = sorted(records)
        self.check_file()
        try:
            _btree.check(self._map, tuple(key for key, _ in items))
        except ValueError:
            self.damaged = True
        if self.damaged:
            raise UnwritableError("the file is damaged")
        with self._marked():
            _commit(self.path, self.capacity, items)

    @contextmanager
    def _marked(self) -> Iterator[None]:
        """Whatever killed one writer must not get the chance to kill the next."""
        mark = self.path / "writing"
        try:
            mark.touch(exist_ok=False)
        except FileExistsError:
            raise UnwritableError("a process died while it wrote to the segment") from None
        except OSError:
            pass  # The write will say why.
        try:
            yield
        finally:
            mark.unlink(missing_ok=True)


def paths_in(folder: Path) -> list[Path]:
    """Oldest first."""
    try:
        return [folder / name for name in sorted(filter(NAME.fullmatch, os.listdir(folder)))]
    except FileNotFoundError:
        return []


def remove(path: Path) -> None:
    """Renamed first, so that a process opening the segment cannot bring its files back."""
    with suppress(FileNotFoundError):
        shutil.rmtree(path.rename(path.with_suffix(".old")), ignore_errors=True)
