"""Reads zip as unzip does: the central directory first, then any member on its own."""

import calendar
import io
import stat
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from zlib_ng import zlib_ng

from cas.errors import CorruptError, InputError, UnsupportedError
from cas.sources.archives.members import (
    MAX_MEMBERS,
    WHOLE_BYTES,
    ByteStream,
    Kind,
    Member,
    check_expansion,
)
from cas.tree import DEFAULT_MTIME_NS, MAX_TARGET_BYTES
from cas.util.chunks import Content
from cas.util.compression import (
    ZlibError,
    bzip2_chunks,
    deflate_chunks,
    xz_chunks,
    zip_lzma_chunks,
    zstd_chunks,
)
from cas.util.text import quoted

TAIL_BYTES = (64 << 10) + 128  # The longest comment, and the records that end an archive.
MAX_INDEX_BYTES = 256 << 20

_LOCAL_HEADER = struct.Struct("<4s22xHH")
_UNIX_SYSTEMS = (3, 19)
_ENCRYPTED, _UTF8_NAME = 0x1, 0x800
_TIMES_FIELD, _UNICODE_PATH_FIELD = 0x5455, 0x7075
_STORED, _DEFLATED, _LZMA = 0, 8, 14
_METHODS = {_DEFLATED: deflate_chunks, 12: bzip2_chunks, 93: zstd_chunks, 95: xz_chunks}


class ZipEntry(NamedTuple):
    member: Member  # Without its content.
    start: int
    end: int  # Where the next one starts.
    method: int
    stored_size: int
    crc: int


class TailTooShortError(Exception):
    """The central directory starts at `args[0]`."""


class _Tail(io.RawIOBase):
    """A file of which only the end is at hand."""

    def __init__(self, tail: bytes, size: int) -> None:
        self._tail, self._size, self._position = tail, size, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("before the start")
        self._position = position
        return position

    def read(self, size: int = -1, /) -> bytes:
        start = self._position - (self._size - len(self._tail))
        if start < 0:
            if self._size - self._position > MAX_INDEX_BYTES:
                raise InputError(f"its index is past the limit of {MAX_INDEX_BYTES >> 20} MiB")
            raise TailTooShortError(self._position)
        data = self._tail[start : None if size < 0 else start + size]
        self._position += len(data)
        return data


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08PK", b"PK00PK"))


def read_index(tail: bytes, size: int) -> list[ZipEntry]:
    """The entries of an archive of `size` bytes that ends with `tail`, as it lists them."""
    try:
        archive = zipfile.ZipFile(_Tail(tail, size))
    except UnicodeDecodeError:
        raise CorruptError("a name in the zip archive is marked as UTF-8, but is not") from None
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError, struct.error) as error:
        raise CorruptError(f"the zip archive is truncated or damaged: {error}") from None
    infos = archive.infolist()
    if len(infos) > MAX_MEMBERS:
        raise InputError(f"it has more than {MAX_MEMBERS:,} members")
    check_expansion(sum(info.file_size for info in infos), size)
    starts = sorted(info.header_offset for info in infos)
    ends = dict(pairwise([*starts, archive.start_dir]))
    if len(ends) < len(infos) or any(
        not 0 <= info.header_offset <= ends[info.header_offset] - info.compress_size
        for info in infos
    ):
        raise CorruptError("the members of the zip archive overlap")
    return [_entry(info, ends[info.header_offset]) for info in infos]


def _entry(info: zipfile.ZipInfo, end: int) -> ZipEntry:
    fields = _extra_fields(info.extra)
    path = _path(info, fields)
    if info.flag_bits & _ENCRYPTED:
        raise UnsupportedError(f"{quoted(path)} is encrypted")
    if info.compress_type not in (_STORED, _LZMA, *_METHODS):
        raise UnsupportedError(f"{quoted(path)} uses compression method {info.compress_type}")
    mode = info.external_attr >> 16 if info.create_system in _UNIX_SYSTEMS else 0
    kind = Kind.FILE
    if path.endswith(b"/"):
        kind = Kind.DIRECTORY
    elif stat.S_ISLNK(mode) and 0 < info.file_size <= MAX_TARGET_BYTES:
        kind = Kind.SYMLINK
    member = Member(path, kind, mode & 0o777 or 0o644, _mtime_ns(info, fields), info.file_size)
    return ZipEntry(
        member, info.header_offset, end, info.compress_type, info.compress_size, info.CRC
    )


def _extra_fields(extra: bytes) -> dict[int, bytes]:
    fields, position = {}, 0
    while position + 4 <= len(extra):
        tag, length = struct.unpack_from("<HH", extra, position)
        position += 4 + length
        fields[tag] = extra[position - length : position]
    return fields


def _path(info: zipfile.ZipInfo, fields: dict[int, bytes]) -> bytes:
    # zipfile has decoded the name; either codec gives its bytes back.
    path = info.orig_filename.encode("utf-8" if info.flag_bits & _UTF8_NAME else "cp437")
    unicode_path = fields.get(_UNICODE_PATH_FIELD, b"")
    if unicode_path[5:] and unicode_path[:5] == struct.pack("<BI", 1, zlib_ng.crc32(path)):
        path = unicode_path[5:]
    elif info.create_system not in _UNIX_SYSTEMS and path.decode(errors="ignore").encode() != path:
        path = info.orig_filename.encode()
    if info.create_system not in _UNIX_SYSTEMS and b"/" not in path:
        path = path.replace(b"\\", b"/")  # As some Windows programs write them.
    return path


def _mtime_ns(info: zipfile.ZipInfo, fields: dict[int, bytes]) -> int:
    times = fields.get(_TIMES_FIELD, b"")
    if len(times) >= 5 and times[0] & 1:
        return int.from_bytes(times[1:5], "little", signed=True) * 10**9
    try:  # The plain time has no zone. Taking it for UTC gives everyone the same tree.
        return calendar.timegm(info.date_time) * 10**9
    except ValueError:
        return DEFAULT_MTIME_NS


def entry_content(stream: ByteStream, entry: ZipEntry) -> Content:
    """`stream` is at or before the entry. Raises before the end unless size and CRC are right."""
    stream.skip_to(entry.start)
    signature, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(stream.read(_LOCAL_HEADER.size))
    start = stream.position + name_bytes + extra_bytes
    if signature != b"PK\x03\x04" or start + entry.stored_size > entry.end:
        raise CorruptError(f"the header of {quoted(entry.member.path)} is damaged")
    stream.skip_to(start)
    if entry.method == _DEFLATED and max(entry.stored_size, entry.member.size) <= WHOLE_BYTES:
        return _inflate_small(stream.read(entry.stored_size), entry)
    chunks = stream.pieces(entry.stored_size)
    if entry.method == _LZMA:
        chunks = zip_lzma_chunks(chunks, entry.member.size)
    elif entry.method != _STORED and entry.stored_size:
        chunks = _METHODS[entry.method](chunks)
    checked = _checked(chunks, entry)
    return b"".join(checked) if entry.member.size <= WHOLE_BYTES else checked


def _inflate_small(stored: bytes, entry: ZipEntry) -> bytes:
    """Nearly every member is one of these, and needs none of the machinery of a stream."""
    with suppress(ZlibError):
        data = zlib_ng.decompressobj(-15).decompress(stored, entry.member.size + 1)
        if (len(data), zlib_ng.crc32(data)) == (entry.member.size, entry.crc):
            return data
    raise _crc_failure(entry)


def _crc_failure(entry: ZipEntry) -> CorruptError:
    return CorruptError(f"{quoted(entry.member.path)} fails its CRC check")


def _checked(chunks: Iterator[bytes], entry: ZipEntry) -> Iterator[bytes]:
    size = crc = 0
    for chunk in chunks:
        size, crc = size + len(chunk), zlib_ng.crc32(chunk, crc)
        if size > entry.member.size:
            break
        yield chunk
    if (size, crc) != (entry.member.size, entry.crc):
        raise _crc_failure(entry)


def zip_members(read_from: Callable[[int], Iterator[bytes]], size: int) -> Iterator[Member]:
    """Every member of an archive that can be read from any offset."""
    start = max(0, size - TAIL_BYTES)
    while True:
        try:
            entries = read_index(b"".join(read_from(start)), size)
            break
        except TailTooShortError as error:
            start = error.args[0]
    stream = ByteStream(read_from(0))
    for entry in entries:
        if not 0 <= entry.start - stream.position <= WHOLE_BYTES:
            stream = ByteStream(read_from(entry.start), entry.start)
        yield entry.member._replace(content=entry_content(stream, entry))
