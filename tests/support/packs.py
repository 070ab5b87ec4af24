"""Packs of git objects, written by hand so that they can be odd."""

import struct
import zlib
from hashlib import sha1
from typing import NamedTuple


class Delta(NamedTuple):
    base: int | bytes  # The number of an earlier entry, or an id.
    data: bytes


class Raw(NamedTuple):
    kind: int
    size: int
    stored: bytes


def blob_id(content):
    return sha1(b"blob %d\0%b" % (len(content), content)).digest()


def number(value):
    """Seven bits to a byte, lowest first."""
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + number(value >> 7)


def _distance(value, more=0):
    return (_distance((value >> 7) - 1, 128) if value > 127 else b"") + bytes([value & 127 | more])


def pack_of(*entries):
    """Each entry is a blob's content, a `Delta` or a `Raw`."""
    pack, starts = struct.pack(">4sII", b"PACK", 2, len(entries)), []
    for entry in entries:
        starts.append(len(pack))
        if isinstance(entry, bytes):
            kind, size, stored = 3, len(entry), zlib.compress(entry)
        elif isinstance(entry, Raw):
            kind, size, stored = entry
        else:
            base, data = entry
            kind, base = (
                (7, base) if isinstance(base, bytes) else (6, _distance(len(pack) - starts[base]))
            )
            size, stored = len(data), base + zlib.compress(data)
        pack += number(size >> 4 << 7 | kind << 4 | size & 15) + stored
    return pack + sha1(pack).digest()
