"""Reads tar as GNU tar does: v7, ustar, GNU and pax, with sparse files.

Python's tarfile is several times slower for each member, keeps them all in memory, and takes an
archive that is cut short at a header for a whole one.
"""

import logging
import struct
from collections.abc import Iterator
from zlib import adler32

from cas.errors import CorruptError, InputError
from cas.sources.archives.members import ByteStream, Kind, Member, readable
from cas.util.text import quoted

log = logging.getLogger(__name__)

HEADER_BYTES = 512

_RECORD_BYTES = 20 * HEADER_BYTES
_MAX_EXTENSION_BYTES = 16 << 20
_MAX_HOLES = 1 << 20
_END = bytes(HEADER_BYTES)
_ZEROS = bytes(1 << 20)
# Name, mode, size, mtime, checksum, type, link target, magic and prefix.
_HEADER = struct.Struct("100s8s16x12s12s8sc100s6s82x155s12x")
_KINDS = {
    b"1": Kind.HARD_LINK,
    b"2": Kind.SYMLINK,
    b"3": Kind.SPECIAL,
    b"4": Kind.SPECIAL,
    b"5": Kind.DIRECTORY,
    b"6": Kind.SPECIAL,
    b"D": Kind.DIRECTORY,
}

Extension = dict[bytes, bytes]


def is_tar(head: bytes) -> bool:
    header = head[:HEADER_BYTES]
    if header == _END:  # An archive of nothing, unless it is just a file that starts with zeros.
        return len(head) in (1024, _RECORD_BYTES) and not any(head)
    return len(header) == HEADER_BYTES and _has_checksum(header)


def _has_checksum(header: bytes) -> bool:
    try:
        stated = _number(header[148:156])
    except ValueError:
        return False
    # Adler-32 sums bytes, modulo a number that half a header cannot reach.
    total = (adler32(header[:256], 0) & 0xFFFF) + (adler32(header[256:], 0) & 0xFFFF)
    total += 8 * ord(" ") - sum(header[148:156])
    return stated == total or stated == total - 256 * sum(byte > 127 for byte in header)


def _number(field: bytes) -> int:
    if field[0] & 0x80:  # Base 256, for what octal cannot hold.
        return int.from_bytes(field if field[0] == 0xFF else field[1:], signed=field[0] == 0xFF)
    return int(field.strip(b" \0").partition(b"\0")[0] or b"0", 8)


def _text(field: bytes) -> bytes:
    return field.partition(b"\0")[0]


def _padded(size: int) -> int:
    return size + -size % HEADER_BYTES


def tar_members(stream: ByteStream, *, is_whole: bool = False) -> Iterator[Member]:
    """Stops at the end-of-archive block, and leaves the rest of `stream`.

    `is_whole` says that `stream` would raise if it were cut short.
    """
    shared: Extension = {}
    extension: Extension = {}
    specials: set[bytes] = set()
    while stream.peek(1) or extension:
        if (header := stream.read(HEADER_BYTES)) == _END:
            return
        start = stream.position
        try:
            if not _has_checksum(header):
                raise ValueError("its checksum is wrong")
            member, end = _member(header, stream, shared, extension)
        except (ValueError, LookupError) as error:
            at = start - HEADER_BYTES
            raise CorruptError(f"the tar header at byte {at} is damaged: {error}") from None
        if member is not None:
            if member.kind is Kind.HARD_LINK and member.content in specials:
                member = member._replace(kind=Kind.SPECIAL)
            if member.kind is Kind.SPECIAL:
                specials.add(member.path)
            elif specials:
                specials.discard(member.path)
            yield member
            extension = {}
        stream.skip_to(end)
    # Some writers leave the end blocks out. But one that was interrupted leaves whole records.
    is_at_record = stream.position % _RECORD_BYTES == 0
    if is_at_record and not is_whole:
        raise CorruptError("the archive is truncated")
    if is_at_record or not is_whole:
        log.warning("a tar has no end blocks, so it may have been cut short")


def _member(
    header: bytes, stream: ByteStream, shared: Extension, extension: Extension
) -> tuple[Member | None, int]:
    """None for a header that only describes what follows. Also, where the next one starts."""
    name, mode, size_field, mtime, _, flag, target, magic, prefix = _HEADER.unpack(header)
    size = _number(size_field)
    if flag in b"LKxXgV":
        end = stream.position + _padded(size)
        _extend(flag, size, stream, shared if flag == b"g" else extension)
        return None, end
    if flag == b"M":
        raise InputError("it is one volume of several")

    path, mtime_ns = _text(name), _number(mtime) * 10**9
    if magic == b"ustar\0" and prefix[0]:
        path = _text(prefix) + b"/" + path
    if shared or extension:
        extension = shared | extension
        path = extension.get(b"GNU.sparse.name") or extension.get(b"path") or path
        target = extension.get(b"linkpath") or target
        size = int(extension.get(b"size") or size)
        mtime_ns = _pax_time(extension[b"mtime"]) if extension.get(b"mtime") else mtime_ns
    if size < 0:
        raise ValueError("its size is negative")
    kind = _KINDS.get(flag) or (Kind.DIRECTORY if path.endswith(b"/") else Kind.FILE)
    if kind is not Kind.FILE:
        member = Member(path, kind, _number(mode), mtime_ns, 0, _text(target))
        if flag == b"D":
            return member, stream.position + _padded(size)
        _skip_any_data(stream, size)
        return member, stream.position

    holes = _old_sparse_map(header, stream) if flag == b"S" else None
    end = stream.position + _padded(size)
    holes = holes or (_pax_sparse_map(extension, stream) if extension else None)
    if holes is None:
        offset, content = stream.position, stream.content(size)
        return Member(path, kind, readable(_number(mode)), mtime_ns, size, content, offset), end
    real_size, runs = holes
    _check_runs(real_size, runs, end - stream.position)
    content = _with_holes(stream, real_size, runs)
    member = Member(path, kind, readable(_number(mode)), mtime_ns, real_size, content)
    return member._replace(hole_bytes=real_size - sum(runs[1::2])), end


def _skip_any_data(stream: ByteStream, size: int) -> None:
    """Most writers that give a size to what is no file put no data after it, but some do."""
    for _ in range(0, size, HEADER_BYTES):
        ahead = stream.peek(2 * HEADER_BYTES)
        if len(ahead) < 2 * HEADER_BYTES or _has_checksum(ahead[:HEADER_BYTES]):
            return
        stream.read(HEADER_BYTES)


def _extend(flag: bytes, size: int, stream: ByteStream, extension: Extension) -> None:
    if not 0 <= size <= _MAX_EXTENSION_BYTES or len(extension) > _MAX_HOLES:
        raise InputError(f"a tar header is past the limit of {_MAX_EXTENSION_BYTES >> 20} MiB")
    data = stream.read(size)
    if flag in b"LK":
        extension[b"path" if flag == b"L" else b"linkpath"] = _text(data)
        return
    position, runs = 0, []
    while flag != b"V" and position < size and data[position]:
        space = data.index(b" ", position, position + 20)
        end = position + int(data[position:space])
        if not space < end <= size:
            raise ValueError("a pax record has a wrong length")
        key, _, value = data[space + 1 : end - 1].partition(b"=")
        if key in (b"GNU.sparse.offset", b"GNU.sparse.numbytes"):  # Version 0.0 repeats them.
            runs.append(value)
        elif key in (b"path", b"linkpath", b"size", b"mtime") or key in _SPARSE_KEYS:
            extension[key] = value
        position = end
    if runs:
        extension[b"GNU.sparse.map"] = b",".join(runs)


_SPARSE_KEYS = {b"GNU.sparse." + key for key in (b"name", b"size", b"realsize", b"map", b"major")}


def _pax_time(value: bytes) -> int:
    seconds, _, fraction = value.partition(b".")
    return int(seconds + fraction[:9].ljust(9, b"0"))


# A sparse file is its real size, and the offset and length of each run of data, in one flat list.


def _old_sparse_map(header: bytes, stream: ByteStream) -> tuple[int, list[int]]:
    runs: list[int] = []
    fields, is_continued = header[386:482], header[482]
    while True:
        runs += (_number(fields[at : at + 12]) for at in range(0, len(fields), 12) if fields[at])
        if not is_continued:
            return _number(header[483:495]), runs
        _check_hole_count(len(runs) // 2)
        block = stream.read(HEADER_BYTES)
        fields, is_continued = block[:504], block[504]


def _pax_sparse_map(extension: Extension, stream: ByteStream) -> tuple[int, list[int]] | None:
    if extension.get(b"GNU.sparse.major") == b"1":
        numbers: list[int] = []
        rest = b""
        while not numbers or len(numbers) <= 2 * numbers[0]:
            *lines, rest = (rest + stream.read(HEADER_BYTES)).split(b"\n")
            numbers += map(int, lines)
            _check_hole_count(numbers[0] if lines else _MAX_HOLES + 1)
        return int(extension[b"GNU.sparse.realsize"]), numbers[1 : 1 + 2 * numbers[0]]
    if b"GNU.sparse.size" in extension:
        listed = extension.get(b"GNU.sparse.map", b"").split(b",")
        return int(extension[b"GNU.sparse.size"]), [int(number) for number in listed if number]
    return None


def _check_hole_count(count: int) -> None:
    if count > _MAX_HOLES:
        raise InputError(f"a sparse file has more than {_MAX_HOLES:,} holes")


def _check_runs(size: int, runs: list[int], stored: int) -> None:
    position = 0
    for offset, length in zip(runs[::2], runs[1::2], strict=True):
        if offset < position or length < 0:
            raise ValueError(f"the sparse map {quoted(str(runs[:8]))} is out of order")
        position = offset + length
    if position > size or sum(runs[1::2]) > stored:
        raise ValueError("the sparse map is larger than its file")


def _with_holes(stream: ByteStream, size: int, runs: list[int]) -> Iterator[bytes]:
    position = 0
    for offset, length in (*zip(runs[::2], runs[1::2], strict=True), (size, 0)):
        for start in range(position, offset, len(_ZEROS)):
            yield _ZEROS[: offset - start]
        yield from stream.pieces(length)
        position = offset + length
