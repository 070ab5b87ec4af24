"""Decompression that never holds more than a chunk, whatever the data claims or expands to."""

import bz2
import io
import lzma
import os
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Protocol

from zlib_ng import zlib_ng

from cas.errors import CorruptError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

Decompress = Callable[[Iterator[bytes]], Iterator[bytes]]

ZlibError: type[Exception] = zlib_ng.error  # type: ignore[assignment]  # Its stubs have it wrong.

_CHUNK_BYTES = 1 << 20
_INPUT_BYTES = 128 << 10  # What a decompressor leaves unused is copied on each call.
# The largest window of `zstd --long`, and more than xz's. It is used only as far as data fills it.
WINDOW_BYTES = 2 << 30
_DEFLATE64_INPUT_BYTES = 512  # Its library has no limit on output, and this can give 15 MB.


class ChunkReader(io.RawIOBase):
    """An iterator of chunks as a file."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        if not self._rest:
            self._rest = memoryview(next(self._chunks, b""))
        view = memoryview(buffer)
        count = min(len(view), len(self._rest))
        view[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


def zstd_chunks(
    compressed: Iterator[bytes], chunk_bytes: int = 256 << 10, window_bytes: int = 128 << 20
) -> Iterator[bytes]:
    """Ends quietly where the data is cut short, so the caller must know what to expect."""
    import zstandard  # Most mounts never need it, and start-up time counts.

    source = io.BufferedReader(ChunkReader(compressed))
    decompressor = zstandard.ZstdDecompressor(max_window_size=window_bytes)
    reader = decompressor.stream_reader(source, read_across_frames=True)
    try:
        while chunk := reader.read(chunk_bytes):
            yield chunk
    except zstandard.ZstdError as error:
        raise CorruptError(f"bad zstd data: {error}") from None


def whole_zstd_chunks(compressed: Iterator[bytes]) -> Iterator[bytes]:
    """Raises if the last frame is cut short, which a frame of our own after it then shows."""
    import zstandard

    mark, held = os.urandom(16), b""
    for chunk in zstd_chunks(
        chain(compressed, [zstandard.compress(mark)]), window_bytes=WINDOW_BYTES
    ):
        if len(chunk) < len(mark):
            chunk, held = held + chunk, b""
        if held:
            yield held
        held = chunk
    if rest := held.removesuffix(mark):
        yield rest
    if not held.endswith(mark):
        raise CorruptError("the zstd data is truncated")


class _Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def needs_input(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, max_length: int) -> bytes: ...


class _Inflater:
    """zlib, with the interface that bz2 and lzma share."""

    def __init__(self, window_bits: int) -> None:
        self._inner = zlib_ng.decompressobj(window_bits)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        chunk = self._inner.decompress(data or self._inner.unconsumed_tail, max_length)
        self.eof, self.unused_data = self._inner.eof, self._inner.unused_data
        self.needs_input = len(chunk) < max_length
        return chunk

    def copy(self) -> "_Inflater":
        twin = copy(self)
        twin._inner = self._inner.copy()  # type: ignore[attr-defined]  # Its stubs lack it.
        return twin


def _pieces(chunks: Iterator[bytes], size: int) -> Iterator[bytes]:
    return (chunk[at : at + size] for chunk in chunks for at in range(0, len(chunk), size))


def _streams(
    name: str, new: Callable[[], _Decompressor], magic: bytes, compressed: Iterator[bytes]
) -> Iterator[bytes]:
    """Parallel compressors write several streams end to end. Anything else there is ignored."""
    pieces, data = _pieces(compressed, _INPUT_BYTES), b""
    while True:
        decompressor = new()
        while not decompressor.eof:
            if decompressor.needs_input and not (data := data or next(pieces, b"")):
                raise CorruptError(f"the {name} data is truncated")
            try:
                chunk, data = decompressor.decompress(data, _CHUNK_BYTES), b""
            except (ZlibError, lzma.LZMAError, OSError, EOFError) as error:
                raise CorruptError(f"bad {name} data: {error}") from None
            if chunk:
                yield chunk
        data = decompressor.unused_data.lstrip(b"\0")
        while len(data) < len(magic) and (piece := next(pieces, b"")):
            data = (data + piece).lstrip(b"\0")
        if not magic or not data.startswith(magic):
            return


_GZIP, _BZIP2, _XZ = b"\x1f\x8b\x08", b"BZh", b"\xfd7zXZ\0"

gzip_chunks: Decompress = partial(_streams, "gzip", partial(_Inflater, 31), _GZIP)
deflate_chunks: Decompress = partial(_streams, "deflate", partial(_Inflater, -15), b"")
zlib_chunks: Decompress = partial(_streams, "deflate", partial(_Inflater, 15), b"")
bzip2_chunks: Decompress = partial(_streams, "bzip2", bz2.BZ2Decompressor, _BZIP2)
xz_chunks: Decompress = partial(
    _streams, "xz", partial(lzma.LZMADecompressor, lzma.FORMAT_XZ, WINDOW_BYTES), _XZ
)
lzma_chunks: Decompress = partial(
    _streams, "lzma", partial(lzma.LZMADecompressor, lzma.FORMAT_ALONE, WINDOW_BYTES), b""
)


def resumable_gzip_chunks(
    compressed: Iterator[bytes], step: int, note: Callable[[int, Decompress], None]
) -> Iterator[bytes]:
    """About every `step` bytes, tells `note` the offset and how to decompress from there on."""
    inflater = _Inflater(31)

    def new() -> _Inflater:
        nonlocal inflater
        return (inflater := _Inflater(31))

    def resume(saved: _Inflater, rest: Iterator[bytes]) -> Iterator[bytes]:
        unused = [saved.copy()]
        return _streams("gzip", lambda: unused.pop() if unused else _Inflater(31), _GZIP, rest)

    def pieces() -> Iterator[bytes]:
        offset = due = 0
        for piece in _pieces(compressed, _INPUT_BYTES // 4):
            # The next piece is asked for only when all before it have been given out.
            if offset >= due and not inflater.eof:
                note(offset, partial(resume, inflater.copy()))
                due = offset + step
            offset += len(piece)
            yield piece

    return _streams("gzip", new, _GZIP, pieces())


def deflate64_chunks(compressed: Iterator[bytes]) -> Iterator[bytes]:
    """Ends quietly where the data is cut short, so the caller must know what to expect."""
    from inflate64 import Inflater

    inflater, pending = Inflater(), bytearray()
    source = io.BufferedReader(ChunkReader(compressed))
    piece = bytearray(_DEFLATE64_INPUT_BYTES)  # Used again, as the library never frees its input.
    while count := source.readinto(piece):
        try:
            pending += inflater.inflate(piece if count == len(piece) else piece[:count])
        except ValueError as error:
            raise CorruptError(f"bad Deflate64 data: {error}") from None
        if len(pending) >= _CHUNK_BYTES:
            yield bytes(pending)
            pending.clear()
    yield bytes(pending)


def zip_lzma_chunks(compressed: Iterator[bytes], size: int) -> Iterator[bytes]:
    """LZMA as zip frames it: a version, a length and the properties, but no size."""
    head = b""
    while len(head) < 9 and (chunk := next(compressed, b"")):
        head += chunk
    alone = head[4:9] + size.to_bytes(8, "little") + head[9:]
    return lzma_chunks(chain([alone], compressed))


def decompressor_for(head: bytes) -> Decompress | None:
    """By the first bytes of the data. None if it is not compressed in a way that we know."""
    is_skippable_frame = head[1:4] == b"\x2a\x4d\x18" and head[0] >> 4 == 5  # pzstd starts so.
    if head.startswith(b"\x28\xb5\x2f\xfd") or is_skippable_frame:
        return whole_zstd_chunks
    known = ((_GZIP, gzip_chunks), (_BZIP2, bzip2_chunks), (_XZ, xz_chunks))
    return next((decompress for magic, decompress in known if head.startswith(magic)), None)
