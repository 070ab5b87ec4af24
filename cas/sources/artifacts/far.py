"""The Fuchsia archive format, in which a package keeps its `meta/` files."""

import struct
from collections.abc import Mapping
from typing import NamedTuple

from cas.errors import InputError
from cas.sources.artifacts.paths import check_paths

MAGIC = bytes.fromhex("c8bf0b48adabc511")

_HEADER = struct.Struct("<8sQ")  # The magic, and the length of the index.
_CHUNK = struct.Struct("<8sQQ")  # Type, offset and length.
_FILE = struct.Struct("<IH2xQQ8x")  # The offset and length of the name, and of the data.
_DIRECTORY, _NAMES = b"DIR-----", b"DIRNAMES"
_DATA_ALIGNMENT = 4096


class Span(NamedTuple):
    offset: int
    length: int

    def of(self, data: bytes) -> bytes:
        return data[self.offset : self.offset + self.length]


def read_far(data: bytes, where: str) -> dict[bytes, Span]:
    """Where each file is in `data`."""
    if not data.startswith(MAGIC):
        raise InputError(f"{where} is not a Fuchsia archive")

    def within(whole: bytes, offset: int, length: int) -> Span:
        if offset + length > len(whole):
            raise InputError(f"{where} is damaged: a part of it lies past its end")
        return Span(offset, length)

    try:
        index = within(data, _HEADER.size, _HEADER.unpack_from(data)[1]).of(data)
        chunks = {kind: within(data, *span) for kind, *span in _CHUNK.iter_unpack(index)}
        names = chunks[_NAMES].of(data)
        rows = list(_FILE.iter_unpack(chunks[_DIRECTORY].of(data)))
    except (struct.error, KeyError):
        raise InputError(f"{where} is damaged: it has no whole directory") from None
    if sum(row[1] for row in rows) > len(names):
        raise InputError(f"{where} is damaged: its names overlap")
    files = [(within(names, *row[:2]).of(names), within(data, *row[2:])) for row in rows]
    check_paths((name for name, _ in files), where)
    return dict(files)


def write_far(files: Mapping[bytes, bytes]) -> bytes:
    ordered = sorted(files.items())
    names = _padded(b"".join(name for name, _ in ordered), 8)
    directory_at = _HEADER.size + 2 * _CHUNK.size
    names_at = directory_at + len(ordered) * _FILE.size
    head = [
        _HEADER.pack(MAGIC, 2 * _CHUNK.size),
        _CHUNK.pack(_DIRECTORY, directory_at, names_at - directory_at),
        _CHUNK.pack(_NAMES, names_at, len(names)),
    ]
    name_at, data_at = 0, names_at + len(names)
    for name, data in ordered:
        data_at += -data_at % _DATA_ALIGNMENT
        head.append(_FILE.pack(name_at, len(name), data_at, len(data)))
        name_at += len(name)
        data_at += len(data)
    parts = (b"".join(head) + names, *(data for _, data in ordered))
    return b"".join(_padded(part, _DATA_ALIGNMENT) for part in parts)


def _padded(data: bytes, alignment: int) -> bytes:
    return data + bytes(-len(data) % alignment)
