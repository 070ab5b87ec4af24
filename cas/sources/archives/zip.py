"""Reads zip as unzip does: the central directory first, then any member on its own."""

import io
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import chain, pairwise
from typing import NamedTuple

from zlib_ng import zlib_ng

from cas.errors import CorruptError, InputError, UnsupportedError
from cas.sources.archives.members import (
    WHOLE_BYTES,
    ByteStream,
    Member,
    check_count,
    check_expansion,
)
from cas.sources.archives.programs import BSDTAR, INPUT
from cas.sources.archives.zip_attributes import kind_and_mode, member_paths, mtime_ns
from cas.util.chunks import Content, chunks_of
from cas.util.compression import (
    Decompress,
    ZlibError,
    bzip2_chunks,
    deflate64_chunks,
    deflate_chunks,
    whole_zstd_chunks,
    xz_chunks,
    zip_lzma_chunks,
)
from cas.util.text import quoted

TAIL_BYTES = (64 << 10) + 128  # The longest comment, and the records that end an archive.
MAX_INDEX_BYTES = 256 << 20

_LOCAL_HEADER = struct.Struct("<4s22xHH")
LOCAL_HEADER_BYTES = _LOCAL_HEADER.size
_EMPTY_INDEX = b"PK\x05\x06" + bytes(18)
_WRAP = 1 << 32
_ENCRYPTED = 0x1
_STORED, _DEFLATED, _LZMA, _PPMD = 0, 8, 14, 98
_METHODS: dict[int, Decompress] = {
    _DEFLATED: deflate_chunks,
    9: deflate64_chunks,
    12: bzip2_chunks,
    20: whole_zstd_chunks,
    93: whole_zstd_chunks,
    95: xz_chunks,
}


class ZipEntry(NamedTuple):
    member: Member  # Without its content.
    start: int
    end: int  # Where the next one starts.
    method: int
    stored_size: int
    crc: int

    @property
    def is_stored(self) -> bool:
        """Whether its content lies in the archive as it is."""
        return self.method == _STORED and self.stored_size == self.member.size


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


def ends_as_zip(tail: bytes) -> bool:
    """Whether it has the record that ends a zip, and the end of an index before that."""
    before, signature, record = tail.rpartition(b"PK\x05\x06")
    is_record = bool(signature) and len(record) >= 18 and not any(record[:4])  # Its disk numbers.
    return is_record and b"PK\x01\x02" in before


def read_index(tail: bytes, size: int) -> list[ZipEntry]:
    """The entries of an archive of `size` bytes that ends with `tail`, as it lists them."""
    try:
        archive = zipfile.ZipFile(_Tail(tail, size))
    except UnicodeDecodeError:
        raise CorruptError("a name in the zip archive is marked as UTF-8, but is not") from None
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError, struct.error) as error:
        raise CorruptError(f"the zip archive is truncated or damaged: {error}") from None
    infos = archive.infolist()
    check_count(len(infos))
    check_expansion(sum(info.file_size for info in infos), size)
    ends = _ends(infos, archive.start_dir)
    if ends is None and size > _WRAP:
        _unwrap_offsets(infos)
        ends = _ends(infos, archive.start_dir)
    if ends is None:
        raise CorruptError("the members of the zip archive overlap")
    return [
        _entry(info, path, ends[info.header_offset])
        for info, path in zip(infos, member_paths(infos), strict=True)
    ]


def _ends(infos: list[zipfile.ZipInfo], index_start: int) -> dict[int, int] | None:
    """Where each member ends, by where it starts. None if they overlap."""
    ends = dict(pairwise([*sorted(info.header_offset for info in infos), index_start]))
    is_sound = len(ends) == len(infos) and all(
        0 <= info.header_offset <= ends[info.header_offset] - info.compress_size for info in infos
    )
    return ends if is_sound else None


def _unwrap_offsets(infos: list[zipfile.ZipInfo]) -> None:
    """Writers without zip64 go on past 4 GiB, and keep the low 32 bits of each offset."""
    position = 0
    for info in infos:
        info.header_offset = position + (info.header_offset - position) % _WRAP
        position = info.header_offset + info.compress_size


def _entry(info: zipfile.ZipInfo, path: bytes, end: int) -> ZipEntry:
    if info.flag_bits & _ENCRYPTED:
        raise UnsupportedError(f"{quoted(path)} is encrypted")
    if info.compress_type not in (_STORED, _LZMA, _PPMD, *_METHODS):
        raise UnsupportedError(f"{quoted(path)} uses compression method {info.compress_type}")
    if info.compress_type == _PPMD:
        BSDTAR.locate()
    kind, mode = kind_and_mode(info, path)
    member = Member(path, kind, mode, mtime_ns(info), info.file_size)
    return ZipEntry(
        member, info.header_offset, end, info.compress_type, info.compress_size, info.CRC
    )


def data_start(header: bytes, entry: ZipEntry) -> int:
    signature, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(header)
    start: int = entry.start + LOCAL_HEADER_BYTES + name_bytes + extra_bytes
    if signature != b"PK\x03\x04" or start + entry.stored_size > entry.end:
        raise CorruptError(f"the header of {quoted(entry.member.path)} is damaged")
    return start


def entry_content(stream: ByteStream, entry: ZipEntry) -> Content:
    """`stream` is at or before the entry. The caller has to check the size and the CRC."""
    stream.skip_to(entry.start)
    stream.skip_to(data_start(stream.read(LOCAL_HEADER_BYTES), entry))
    if entry.method == _DEFLATED and max(entry.stored_size, entry.member.size) <= WHOLE_BYTES:
        return _inflate_small(stream.read(entry.stored_size), entry)
    chunks = stream.pieces(entry.stored_size)
    if entry.method == _LZMA:
        chunks = zip_lzma_chunks(chunks, entry.member.size)
    elif entry.method == _PPMD and entry.stored_size:
        chunks = _ppmd_chunks(chunks, entry)
    elif entry.method != _STORED and entry.stored_size:
        chunks = _METHODS[entry.method](chunks)
    limited = _limited(chunks, entry)
    return b"".join(limited) if entry.member.size <= WHOLE_BYTES else limited


def _inflate_small(stored: bytes, entry: ZipEntry) -> bytes:
    """Nearly every member is one of these, and needs none of the machinery of a stream."""
    with suppress(ZlibError):
        return zlib_ng.decompressobj(-15).decompress(stored, entry.member.size + 1)
    raise crc_failure(entry)


def _ppmd_chunks(stored: Iterator[bytes], entry: ZipEntry) -> Iterator[bytes]:
    """Gives bsdtar a zip of only this member, with its sizes in a zip64 field."""
    fields = (63, 0, _PPMD, 0, entry.crc, _WRAP - 1, _WRAP - 1, 1, 20)
    header = b"PK\x03\x04" + struct.pack("<3H4I2H", *fields) + b"x"
    header += struct.pack("<2H2Q", 1, 16, entry.member.size, entry.stored_size)
    with closing(BSDTAR.run(["-xOf", INPUT], chain([header], stored, [_EMPTY_INDEX]))) as chunks:
        yield from _limited(chunks, entry)


def crc_failure(entry: ZipEntry) -> CorruptError:
    return CorruptError(f"{quoted(entry.member.path)} fails its CRC check")


def _limited(chunks: Iterator[bytes], entry: ZipEntry) -> Iterator[bytes]:
    size = 0
    for chunk in chunks:
        if (size := size + len(chunk)) > entry.member.size:
            raise crc_failure(entry)
        yield chunk


def _checked(content: Content, entry: ZipEntry) -> Iterator[bytes]:
    size = crc = 0
    for chunk in chunks_of(content):
        size, crc = size + len(chunk), zlib_ng.crc32(chunk, crc)
        yield chunk
    if (size, crc) != (entry.member.size, entry.crc):
        raise crc_failure(entry)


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
        checked = _checked(entry_content(stream, entry), entry)
        content = b"".join(checked) if entry.member.size <= WHOLE_BYTES else checked
        yield entry.member._replace(content=content, place=entry)
