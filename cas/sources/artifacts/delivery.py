"""Delivery blobs: the wrapped and usually compressed form in which newer stores serve blobs."""

import struct
from collections.abc import Iterator
from zlib import crc32

from cas.errors import CorruptError, UnsupportedError
from cas.sources.archives.members import ByteStream, check_expansion
from cas.util.compression import zstd_chunks

_MAGIC = bytes.fromhex("fc1ab10b")
_HEADER = struct.Struct("<4sIIQII")  # Magic, type, its own length, the payload's, CRC and flags.
_ZSTD_TYPES = (1, 2)
_COMPRESSED = 1

_ARCHIVE_MAGIC = bytes.fromhex("469b78ef0fd0b203")
_ARCHIVE = struct.Struct("<8sH2xI16x")  # Magic, version and the number of frames.
_FRAME = struct.Struct("<QQQQ")  # Offset and size when decoded, and as stored.
_MAX_FRAMES = 1023


def unwrapped(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """The bytes that the merkle root covers. That check also vouches for the table of frames."""
    stream = ByteStream(chunks)
    header = stream.read(_HEADER.size)
    magic, kind, header_length, length, checksum, flags = _HEADER.unpack(header)
    is_sound = checksum == crc32(header[:20] + bytes(4) + header[24:])
    if magic != _MAGIC or header_length != _HEADER.size or not is_sound:
        raise CorruptError("the header of the delivery blob is damaged")
    if kind not in _ZSTD_TYPES:
        raise UnsupportedError(f"delivery blobs of type {kind} are not supported")
    yield from _frames(stream) if flags & _COMPRESSED and length else stream.pieces(length)
    for _ in stream.rest():  # Lets the connection be used again.
        pass


def _frames(stream: ByteStream) -> Iterator[bytes]:
    start, total = stream.position, 0
    magic, version, count = _ARCHIVE.unpack(stream.read(_ARCHIVE.size))
    if (magic, version) != (_ARCHIVE_MAGIC, 2) or count > _MAX_FRAMES:
        raise CorruptError("the table of the delivery blob is damaged")
    for _, _, offset, stored in _FRAME.iter_unpack(stream.read(count * _FRAME.size)):
        if start + offset < stream.position:
            raise CorruptError("the frames of the delivery blob overlap")
        stream.skip_to(start + offset)
        for chunk in zstd_chunks(stream.pieces(stored)):
            total += len(chunk)
            check_expansion(total, stream.position)
            yield chunk
