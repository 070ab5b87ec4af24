"""Marks entries of an index as assume-unchanged.

`git update-index` would also drop the monitor's word for them, and git would then `lstat` each.
"""

from collections.abc import Container

from cas.sources.git.tree_object import SUBMODULE_MODE
from fsmount.clone.index_entries import STAT, entries_of, mode_at

_ASSUME_UNCHANGED = 0x80  # In the first byte of the flags.


def marked(index: bytes, paths: Container[bytes], id_bytes: int) -> bytearray:
    """The checksum stays as it was: only `git fsck` verifies it. A submodule is never marked."""
    result = bytearray(index)
    for at, path in entries_of(index, id_bytes):
        if path in paths and mode_at(index, at) != SUBMODULE_MODE:
            result[at + STAT.size + id_bytes] |= _ASSUME_UNCHANGED
    return result
