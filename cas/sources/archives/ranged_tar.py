"""A plain tar on a server that takes ranges: its headers are fetched at once, files when read."""

import logging
import struct
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack

import trio

from cas.cache.blocks import BLOCK_BYTES
from cas.clients.http.ranges import NoRangesError, RangeReader
from cas.digest import Digest
from cas.errors import CorruptError, InputError
from cas.fetching.reading import CachedBlocks
from cas.fetching.transfers import store_blob
from cas.sources.archives.indexed_directory import IndexedDirectory, IndexedFolder
from cas.sources.archives.members import ByteStream, Kind, Member, check_count
from cas.sources.archives.pieces import Pieces
from cas.sources.archives.tar import HEADER_BYTES, is_tar, tar_members
from cas.sources.archives.unpacked import arrange
from cas.tree import Directory, File, representable
from cas.util.chunks import Content
from cas.util.threads import run_blocking

log = logging.getLogger(__name__)

_FIRST_WINDOW_BYTES = 32 << 10
_LARGEST_WINDOW_BYTES = 32 << 20
# A file is read through rather than skipped up to this size, which grows with each round trip.
_LEAST_SKIP_BYTES = 128 << 10
_SKIP_GROWTH_BYTES = 1 << 10
_MOST_SKIP_BYTES = 4 << 20

# The index, as the cache keeps it. For each member: its kind, mode, time, size and offset, and
# the lengths of its path and its target, which follow.
_ROW = struct.Struct("<BHqqqII")
_KINDS = (Kind.FILE, Kind.DIRECTORY, Kind.SYMLINK, Kind.HARD_LINK, Kind.SPECIAL)


class _HeaderStream(ByteStream):
    """Jumps over large files, and takes ever longer ranges among small ones. For a thread."""

    def __init__(self, reader: RangeReader, connection: AsyncExitStack) -> None:
        self._reader = reader
        self._connection = connection
        self._skip_bytes = _LEAST_SKIP_BYTES
        self._asked = 0
        super().__init__(self._windows(0))

    def content(self, size: int) -> Content:
        return self.read(size) if size <= self._skip_bytes else ()

    def skip_to(self, position: int) -> None:
        if position > self._reader.size:
            raise CorruptError("the archive is truncated")
        if position <= max(self._asked, self.position + HEADER_BYTES):
            super().skip_to(position)
            return
        self._skip_bytes = min(self._skip_bytes + _SKIP_GROWTH_BYTES, _MOST_SKIP_BYTES)
        super().__init__(self._windows(position), position)

    def _windows(self, start: int) -> Iterator[bytes]:
        length = _FIRST_WINDOW_BYTES
        while start < self._reader.size:
            self._asked = min(start + length, self._reader.size)
            yield from trio.from_thread.run(self._open, start, self._asked)
            start, length = self._asked, min(4 * length, _LARGEST_WINDOW_BYTES)

    async def _open(self, start: int, end: int) -> Iterator[bytes]:
        await self._connection.aclose()
        return (
            await self._connection.enter_async_context(self._reader.stream(start, end))
        ).blocking


class RangedTar:
    """One version of a plain tar."""

    def __init__(self, reader: RangeReader) -> None:
        self.name = str(reader.location)
        self._reader = reader
        self._context = reader.session.context
        self._pieces = Pieces(reader)
        self.root: Directory | None = None

    async def load_index(self, known: Digest | None) -> Digest:
        """Sets `root`. Returns the digest under which the cache has the index."""
        index = known and CachedBlocks(self._context).peek(known, 0, known.size)
        if known and index:
            await run_blocking(self._lay_out, _members_in(index))
            return known
        with self._context.progress(self.name, self._reader.size) as advance:
            async with AsyncExitStack() as connection:
                stream = _HeaderStream(self._reader, connection)
                try:
                    return await run_blocking(self._scan, stream, advance)
                except (CorruptError, InputError) as error:
                    raise InputError(f"cannot unpack {self.name}: {error}") from None

    def _lay_out(self, members: Iterator[Member]) -> None:
        def file_of(member: Member) -> File:
            assert isinstance(member.place, int)
            span = self._pieces.span(member.place, member.size)
            return File(self._pieces, span, member.mode, member.mtime_ns)

        folder: IndexedFolder = arrange(members, file_of)
        self.root = IndexedDirectory(folder, b"tar:" + self._pieces.identity)

    def _scan(self, stream: ByteStream, advance: Callable[[int], None]) -> Digest:
        index = bytearray()

        def members() -> Iterator[Member]:
            reported = 0
            for count, member in enumerate(tar_members(stream), 1):
                check_count(count)
                if member.kind is Kind.FILE:
                    self._keep(member)
                timed = member._replace(mtime_ns=representable(member.mtime_ns))
                index.extend(_row(timed))
                advance(stream.position - reported)
                reported = stream.position
                yield timed

        self._lay_out(members())
        after = stream.peek(_FIRST_WINDOW_BYTES // 2)
        zeros = len(after) - len(after.lstrip(b"\0"))
        if zeros < len(after) and is_tar(after[zeros - zeros % HEADER_BYTES :]):
            log.warning("leaving out what follows the end of the archive in %s", self.name)
        return store_blob(self._context.cache, bytes(index)).digest

    def _keep(self, member: Member) -> None:
        """What has been read through need not be fetched again."""
        if not isinstance(member.place, int):
            raise NoRangesError(f"{self.name} has a sparse file")
        if member.place + member.size > self._reader.size:
            raise CorruptError("the archive is truncated")
        if isinstance(data := member.content, bytes):
            span = self._pieces.span(member.place, member.size)
            for offset in range(0, member.size, BLOCK_BYTES):
                self._pieces.store(span.piece(offset), data[offset : offset + BLOCK_BYTES])


def _row(member: Member) -> bytes:
    path, kind, mode, mtime_ns, size, content, place, _ = member
    target = content if isinstance(content, bytes) and kind is not Kind.FILE else b""
    numbers = _KINDS.index(kind), mode & 0o777, mtime_ns, size, place or 0
    return _ROW.pack(*numbers, len(path), len(target)) + path + target


def _members_in(index: bytes) -> Iterator[Member]:
    stream = ByteStream(iter([index]))
    while stream.position < len(index):
        kind, mode, mtime_ns, size, place, *lengths = _ROW.unpack(stream.read(_ROW.size))
        path, target = map(stream.read, lengths)
        yield Member(path, _KINDS[kind], mode, mtime_ns, size, target, place)
