"""Decompression that never holds more than a chunk, whatever the data claims or expands to."""

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING

from cas.errors import CorruptError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer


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


def zstd_chunks(compressed: Iterator[bytes], chunk_bytes: int = 256 << 10) -> Iterator[bytes]:
    import zstandard  # Most mounts never need it, and start-up time counts.

    source = io.BufferedReader(ChunkReader(compressed))
    reader = zstandard.ZstdDecompressor().stream_reader(source, read_across_frames=True)
    try:
        while chunk := reader.read(chunk_bytes):
            yield chunk
    except zstandard.ZstdError as error:
        raise CorruptError(f"bad zstd data: {error}") from None
