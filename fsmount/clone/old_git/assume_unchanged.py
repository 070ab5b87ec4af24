"""Marks entries of an index as assume-unchanged. The format is in gitformat-index(5).

`git update-index` would also drop the monitor's word for them, and git would then `lstat` each.
"""

import struct
from collections.abc import Container

from cas.sources.git.tree_object import SUBMODULE_MODE

_HEADER = struct.Struct(">4xII")
_STAT_BYTES, _MODE_AT = 40, 24
_ASSUME_UNCHANGED, _HAS_MORE_FLAGS = 0x80, 0x40  # In the first byte of the flags.


def marked(index: bytes, paths: Container[bytes], id_bytes: int) -> bytearray:
    """The checksum stays as it was: only `git fsck` verifies it. A submodule is never marked."""
    result, at, path = bytearray(index), _HEADER.size, b""
    version, count = _HEADER.unpack_from(index)
    for _ in range(count):
        flags = at + _STAT_BYTES + id_bytes
        is_submodule = int.from_bytes(index[at + _MODE_AT : at + _MODE_AT + 4]) == SUBMODULE_MODE
        start = flags + (4 if index[flags] & _HAS_MORE_FLAGS else 2)
        if version < 4:
            end = index.index(0, start)
            path, at = index[start:end], at + (end - at + 8) // 8 * 8
        else:  # A path begins with so much of the one before.
            dropped, start = _number_at(index, start)
            end = index.index(0, start)
            path, at = path[: len(path) - dropped] + index[start:end], end + 1
        if path in paths and not is_submodule:
            result[flags] |= _ASSUME_UNCHANGED
    return result


def _number_at(data: bytes, at: int) -> tuple[int, int]:
    """It, and where it ends."""
    value = data[at] & 127
    while data[at] & 128:
        at += 1
        value = (value + 1) << 7 | data[at] & 127
    return value, at + 1
