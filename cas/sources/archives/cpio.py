"""Reads cpio: newc, crc, odc and the old binary format.

bsdtar cannot do it for us: in newc, and so in an rpm, the last of a file's hard links has the
content, and that is lost on the way to tar.
"""

import re
import stat
import struct
from collections.abc import Iterator
from typing import NamedTuple

from cas.errors import CorruptError, InputError
from cas.sources.archives.members import ByteStream, Kind, Member, readable
from cas.tree import MAX_TARGET_BYTES
from cas.util.text import quoted

_NEW = re.compile(rb"07070([12])" + rb"([0-9A-Fa-f]{8})" * 13)
_OLD = re.compile(rb"070707[0-7]{12}([0-7]{6})[0-7]{24}([0-7]{11})([0-7]{6})([0-7]{11})")
_BYTE_ORDERS = {b"\xc7\x71": "<", b"\x71\xc7": ">"}
_BINARY_BYTES = 26
_LONGEST_HEADER = 110
_MAX_PATH_BYTES = 1 << 20


class _Header(NamedTuple):
    """What comes before a member's name."""

    length: int
    alignment: int
    mode: int
    mtime: int
    name_bytes: int
    size: int
    shared_inode: tuple[int, ...] | None = None  # If only one of its links has the content.
    checksum: int | None = None


def is_cpio(head: bytes) -> bool:
    header = _header(head)
    return bool(header and head.find(b"\0", header.length) == header.length + header.name_bytes - 1)


def _header(data: bytes) -> _Header | None:
    if match := _NEW.match(data):
        has_sum, inode, mode, _, _, links, mtime, size, *device, _, _, name_bytes, total = (
            int(field, 16) for field in match.groups()
        )
        shared = (inode, *device) if links > 1 else None
        checksum = total if has_sum == 2 else None
        return _Header(match.end(), 4, mode, mtime, name_bytes, size, shared, checksum)
    if match := _OLD.match(data):
        mode, mtime, name_bytes, size = (int(field, 8) for field in match.groups())
        return _Header(match.end(), 1, mode, mtime, name_bytes, size)
    if (order := _BYTE_ORDERS.get(data[:2])) and len(data) >= _BINARY_BYTES:
        mode, days, seconds, name_bytes, high, low = struct.unpack_from(order + "6xH8x5H", data)
        return _Header(_BINARY_BYTES, 2, mode, days << 16 | seconds, name_bytes, high << 16 | low)
    return None


def cpio_members(stream: ByteStream) -> Iterator[Member]:
    """Stops at the trailer, and leaves the rest of `stream`."""
    holders: dict[tuple[int, ...], bytes] = {}  # The link that had the content.
    waiting: dict[tuple[int, ...], list[Member]] = {}
    while True:
        header, path = _next_header(stream)
        if path == b"TRAILER!!!":
            return
        end = stream.position + header.size
        member, inode = _member(header, path, stream), header.shared_inode
        if inode is None or member.kind is not Kind.FILE:
            yield member
        elif member.size:
            yield member
            holders[inode] = path
            yield from (_linked(each, path) for each in waiting.pop(inode, ()))
        elif inode in holders:
            yield _linked(member, holders[inode])
        else:
            waiting.setdefault(inode, []).append(member)
            yield member
        stream.skip_to(end + -end % header.alignment)


def _next_header(stream: ByteStream) -> tuple[_Header, bytes]:
    header = _header(ahead := stream.peek(_LONGEST_HEADER))
    if header is None and len(ahead) < _LONGEST_HEADER:
        raise CorruptError("the archive is truncated")
    if header is None or not 0 < header.name_bytes <= _MAX_PATH_BYTES:
        raise CorruptError(f"the cpio header at byte {stream.position} is damaged")
    path = stream.read(header.length + header.name_bytes)[header.length :].partition(b"\0")[0]
    stream.read(-stream.position % header.alignment)
    return header, path


def _member(header: _Header, path: bytes, stream: ByteStream) -> Member:
    member = Member(path, Kind.FILE, readable(header.mode), header.mtime * 10**9)
    if stat.S_ISREG(header.mode) and header.checksum is not None:
        content = _checked(stream.pieces(header.size), header.checksum, path)
        return member._replace(size=header.size, content=content)
    if stat.S_ISREG(header.mode):
        return member._replace(size=header.size, content=stream.content(header.size))
    if not stat.S_ISLNK(header.mode):
        return member._replace(kind=Kind.DIRECTORY if stat.S_ISDIR(header.mode) else Kind.SPECIAL)
    if header.size > MAX_TARGET_BYTES:
        raise InputError(f"the target of {quoted(path)} is longer than {MAX_TARGET_BYTES:,} bytes")
    return member._replace(kind=Kind.SYMLINK, content=stream.read(header.size).partition(b"\0")[0])


def _linked(member: Member, target: bytes) -> Member:
    return member._replace(kind=Kind.HARD_LINK, content=target)


def _checked(chunks: Iterator[bytes], checksum: int, path: bytes) -> Iterator[bytes]:
    for chunk in chunks:
        checksum -= sum(chunk)
        yield chunk
    if checksum % (1 << 32):
        raise CorruptError(f"{quoted(path)} fails its checksum")
