"""What the readers of all formats have in common: a member, a byte stream, and the limits."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from cas.errors import CorruptError, InputError
from cas.util.chunks import Content

MAX_MEMBERS = 2_000_000
FREE_EXPANSION_BYTES = 8 << 30
MAX_EXPANSION_RATIO = 200

WHOLE_BYTES = 1 << 20


class Kind(Enum):
    FILE = auto()
    DIRECTORY = auto()
    SYMLINK = auto()
    HARD_LINK = auto()
    SPECIAL = auto()


class Member(NamedTuple):
    """One entry of an archive, whatever its format."""

    path: bytes
    kind: Kind
    mode: int
    mtime_ns: int
    size: int = 0
    # For a link, its target. An iterator is good only until the next member is asked for.
    content: Content = b""
    # For a file that can be read by itself: its offset in a tar, or its entry in a zip's index.
    place: object = None
    hole_bytes: int = 0  # Of a sparse file.


def readable(mode: int) -> int:
    """A file's owner can always read it, as nobody can `chmod` a read-only mount."""
    return mode & 0o777 | 0o400


def check_count(members: int) -> None:
    if members > MAX_MEMBERS:
        raise InputError(f"it has more than {MAX_MEMBERS:,} members")


def check_expansion(unpacked_bytes: int, archive_bytes: int) -> None:
    if unpacked_bytes > FREE_EXPANSION_BYTES + MAX_EXPANSION_RATIO * archive_bytes:
        raise InputError(
            f"it expands past the limit of {FREE_EXPANSION_BYTES >> 30} GiB "
            f"plus {MAX_EXPANSION_RATIO} times its own size"
        )


class ByteStream:
    """Chunks of any size, taken in pieces of exact sizes."""

    def __init__(self, chunks: Iterator[bytes], position: int = 0) -> None:
        self._chunks = filter(None, chunks)
        self._chunk = b""
        self._offset = 0
        self._chunk_start = position

    @property
    def position(self) -> int:
        return self._chunk_start + self._offset

    def read(self, size: int) -> bytes:
        end = self._offset + size
        if end > len(self._chunk):
            return b"".join(self.pieces(size))
        piece, self._offset = self._chunk[self._offset : end], end
        return piece

    def peek(self, size: int) -> bytes:
        """What `read` would give, or less at the end."""
        while len(self._chunk) - self._offset < size and (more := next(self._chunks, b"")):
            self._chunk_start += self._offset
            self._chunk, self._offset = self._chunk[self._offset :] + more, 0
        return self._chunk[self._offset : self._offset + size]

    def pieces(self, size: int) -> Iterator[bytes]:
        while size:
            if self._offset == len(self._chunk):
                self._next_chunk()
            piece = self._chunk[self._offset : self._offset + size]
            self._offset += len(piece)
            size -= len(piece)
            yield piece

    def content(self, size: int) -> Content:
        return self.read(size) if size <= WHOLE_BYTES else self.pieces(size)

    def skip_to(self, position: int) -> None:
        while position > self._chunk_start + len(self._chunk):
            self._next_chunk()
        self._offset = position - self._chunk_start

    def rest(self) -> Iterator[bytes]:
        yield self._chunk[self._offset :]
        yield from self._chunks

    def _next_chunk(self) -> None:
        self._chunk_start += len(self._chunk)
        self._chunk, self._offset = next(self._chunks, b""), 0
        if not self._chunk:
            raise CorruptError("the archive is truncated")
