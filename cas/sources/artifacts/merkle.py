"""Fuchsia's merkle roots, which name every blob in a store."""

import re
import struct
from collections.abc import Iterable
from hashlib import sha256

from cas.errors import InputError
from cas.fetching.checks import Check
from cas.util.text import quoted

_BLOCK_BYTES = 8192
_IDENTITY = struct.Struct("<QI")  # A block's offset with its level, and its length.
_ROOT = re.compile(r"[0-9a-fA-F]{64}")


class _Level:
    """Hashes blocks as they fill, and hands the hashes to the level above."""

    def __init__(self, number: int) -> None:
        self._number = number
        self._offset = 0
        self._pending = b""
        self._above: _Level | None = None

    def update(self, data: bytes) -> None:
        view = memoryview(self._pending + data)
        whole = len(view) - len(view) % _BLOCK_BYTES
        self._pending = bytes(view[whole:])
        if whole:
            starts = range(0, whole, _BLOCK_BYTES)
            self._raise(b"".join([self._hash(view[at : at + _BLOCK_BYTES]) for at in starts]))

    def _hash(self, block: bytes | memoryview) -> bytes:
        length = _BLOCK_BYTES if self._number else len(block)
        hasher = sha256(_IDENTITY.pack(self._offset | self._number, length))
        hasher.update(block)
        if block:
            hasher.update(bytes(_BLOCK_BYTES - len(block)))
        self._offset += _BLOCK_BYTES
        return hasher.digest()

    def _raise(self, hashes: bytes) -> None:
        self._above = self._above or _Level(self._number + 1)
        self._above.update(hashes)

    def digest(self) -> bytes:
        if self._number and not self._offset and len(self._pending) == 32:
            return self._pending
        if self._pending or not self._offset:
            self._raise(self._hash(self._pending))
        assert self._above
        return self._above.digest()


def merkle_root(chunks: Iterable[bytes]) -> str:
    level = _Level(0)
    for chunk in chunks:
        level.update(chunk)
    return level.digest().hex()


def merkle_check(root: str) -> Check:
    return Check("merkle root", _Level(0), bytes.fromhex(root))


def parse_root(text: object, where: str) -> str:
    if not isinstance(text, str) or not _ROOT.fullmatch(text):
        raise InputError(f"{where}: {quoted(str(text))} is not a merkle root of 64 hex digits")
    return text.lower()
