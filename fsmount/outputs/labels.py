"""A label: an output's digest, and a check that fails once the file is not the one it was put on.

It is kept in an extended attribute. With SHA-256 that fits in an inode of ext4, and takes no block.
"""

import struct
from base64 import b85decode, b85encode
from typing import NamedTuple

from xxhash import xxh32_intdigest

from cas.digest import BLAKE3, MD5, SHA1, SHA256, SHA384, SHA512, Digest

_FUNCTIONS = (SHA256, BLAKE3, SHA512, SHA384, SHA1, MD5)  # The positions are part of the format.
_HEAD = struct.Struct(">BI")


class Label(NamedTuple):
    """As text, it is base 85 of the function's number, the check, the hash and the size."""

    digest: Digest
    check: int

    def __str__(self) -> str:
        digest = self.digest
        size = digest.size.to_bytes((digest.size.bit_length() + 7) // 8)
        head = _HEAD.pack(_FUNCTIONS.index(digest.function), self.check)
        return b85encode(head + digest.hash + size).decode()


def parse_label(text: str | bytes) -> Label | None:
    try:
        data = b85decode(text)
        number, check = _HEAD.unpack_from(data)
        function = _FUNCTIONS[number]
    except (ValueError, IndexError, struct.error):
        return None
    end = _HEAD.size + len(function.empty_hash)
    if not end <= len(data) <= end + 8:
        return None
    return Label(Digest(function, data[_HEAD.size : end], int.from_bytes(data[end:])), check)


def check_of(place: bytes) -> int:
    return xxh32_intdigest(place)


def doubted(check: int) -> int:
    """Returns the check for a label that gives the digest, and does not vouch for it."""
    return check ^ 1
