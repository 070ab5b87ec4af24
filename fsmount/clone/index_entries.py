"""Finds the entries of an index. The format is in gitformat-index(5)."""

import struct
from collections.abc import Iterator
from pathlib import Path

from cas.errors import CorruptError

# An entry starts with ctime, mtime, dev, ino, mode, uid, gid and size.
STAT = struct.Struct(">10I")

_HEADER = struct.Struct(">4xII")
_MODE_AT = 24
_HAS_MORE_FLAGS = 0x40  # In the first byte of the flags.


def entries_of(index: bytes, id_bytes: int) -> Iterator[tuple[int, bytes]]:
    """Yields the offset and the path of each. Its id follows `STAT`, and then its flags."""
    try:
        yield from _entries_of(index, id_bytes)
    except (IndexError, ValueError, struct.error):
        raise CorruptError("git's index ends in the middle of an entry") from None


def _entries_of(index: bytes, id_bytes: int) -> Iterator[tuple[int, bytes]]:
    at, path = _HEADER.size, b""
    version, count = _HEADER.unpack_from(index)
    for _ in range(count):
        entry, flags = at, at + STAT.size + id_bytes
        start = flags + (4 if index[flags] & _HAS_MORE_FLAGS else 2)
        if version < 4:
            end = index.index(0, start)
            path, at = index[start:end], at + (end - at + 8) // 8 * 8
        else:  # A path begins with so much of the one before.
            dropped, start = _number_at(index, start)
            end = index.index(0, start)
            path, at = path[: len(path) - dropped] + index[start:end], end + 1
        yield entry, path


def mode_at(index: bytes | bytearray, entry: int) -> int:
    return int.from_bytes(index[entry + _MODE_AT : entry + _MODE_AT + 4])


def put_stat(
    index: bytearray,
    entry: int,
    times_ns: tuple[int, int],
    inode: int,
    owner: tuple[int, int],
    size: int,
) -> None:
    """`times_ns` are ctime and mtime. git keeps only the low bits, and heeds no device."""
    times = *divmod(times_ns[0], 10**9), *divmod(times_ns[1], 10**9)
    fields = *times, 0, inode, mode_at(index, entry), *owner, size
    STAT.pack_into(index, entry, *[each & 0xFFFFFFFF for each in fields])


def _number_at(data: bytes, at: int) -> tuple[int, int]:
    """Returns the number, and where it ends."""
    value = data[at] & 127
    while data[at] & 128:
        at += 1
        value = (value + 1) << 7 | data[at] & 127
    return value, at + 1


def may_be_split(index: Path) -> bool:
    """Whether some of its entries may be in a shared index beside it."""
    return any(index.parent.glob("sharedindex.*"))
