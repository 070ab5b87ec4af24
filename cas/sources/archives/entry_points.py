"""Where the reading of an archive can start, other than at its first byte.

An offset counts bytes of the archive as it is stored, and a position those of its content: a
tar once it is decompressed, or else its files end to end.
"""

from bisect import bisect_right
from collections.abc import Generator, Iterator
from functools import partial
from typing import NamedTuple

from cas.sources.archives.members import ByteStream
from cas.sources.archives.zip import ZipEntry, entry_content
from cas.util.chunks import chunks_of
from cas.util.compression import Decompress, resumable_gzip_chunks

_GZIP_POINTS = 512  # Each holds about 40 KiB.


class Stretch(NamedTuple):
    """The part of an archive that has to be read for some content."""

    positions: range
    offsets: range
    decode: Decompress  # From the stored bytes to the content. It may go on past the stretch.


class PlainPoints:
    """A plain tar can be read from anywhere."""

    def stretch(self, wanted: range) -> Stretch:
        return Stretch(wanted, wanted, iter)


class _ListedPoints:
    """Points in order. The last is the end of the archive."""

    def __init__(self) -> None:
        self._positions: list[int] = []
        self._offsets: list[int] = []

    def _note(self, position: int, offset: int) -> None:
        self._positions.append(position)
        self._offsets.append(offset)

    def _decode(self, first: int, stored: Iterator[bytes]) -> Iterator[bytes]:
        raise NotImplementedError

    def stretch(self, wanted: range) -> Stretch:
        first = bisect_right(self._positions, wanted.start) - 1
        last = bisect_right(self._positions, wanted.stop - 1)
        return Stretch(
            range(self._positions[first], self._positions[last]),
            range(self._offsets[first], self._offsets[last]),
            partial(self._decode, first),
        )


class GzipPoints(_ListedPoints):
    """Copies of the decompressor, taken at even steps of one pass."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size
        self._decoders: list[Decompress] = []

    def decompress(self, stored: Iterator[bytes]) -> Generator[bytes, None, None]:
        def note(offset: int, decode: Decompress) -> None:
            self._note(position, offset)
            self._decoders.append(decode)

        position = 0
        for chunk in resumable_gzip_chunks(stored, self._size // _GZIP_POINTS, note):
            position += len(chunk)
            yield chunk
        self._note(position, self._size)

    def _decode(self, first: int, stored: Iterator[bytes]) -> Iterator[bytes]:
        return self._decoders[first](stored)


class ZipPoints(_ListedPoints):
    """Each file of a zip is compressed by itself."""

    def __init__(self, entries: list[ZipEntry]) -> None:
        """In the order in which they are stored."""
        super().__init__()
        self._entries, position = entries, 0
        for entry in entries:
            self._note(position, entry.start)
            position += entry.member.size
        self._note(position, entries[-1].end)

    def _decode(self, first: int, stored: Iterator[bytes]) -> Iterator[bytes]:
        stream = ByteStream(stored, self._offsets[first])
        for number in range(first, len(self._entries)):
            yield from chunks_of(entry_content(stream, self._entries[number]))


EntryPoints = PlainPoints | GzipPoints | ZipPoints
