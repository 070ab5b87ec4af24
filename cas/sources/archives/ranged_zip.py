"""A zip on a server that takes ranges: its index is fetched at once, and members when read."""

import struct
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from contextlib import aclosing, asynccontextmanager
from functools import partial

from zlib_ng import zlib_ng

from cas.clients.http.files import Work
from cas.clients.http.ranges import RangeReader
from cas.digest import Digest
from cas.errors import CorruptError, InputError, UnavailableError, UnsupportedError
from cas.fetching.checks import Check
from cas.fetching.fetcher import Fetcher
from cas.fetching.named_entry import NamedEntry
from cas.fetching.origin import Origin, Replica
from cas.fetching.reading import CachedBlocks
from cas.fetching.receiver import Receiver
from cas.fetching.transfers import store_blob
from cas.sources.archives.cursor import Cursor
from cas.sources.archives.indexed_directory import IndexedDirectory
from cas.sources.archives.layout import Layout
from cas.sources.archives.members import ByteStream, Kind
from cas.sources.archives.pieces import RANGED_FROM_BYTES, Pieces, fetch_spans
from cas.sources.archives.stored_member import StoredMember
from cas.sources.archives.zip import (
    TAIL_BYTES,
    TailTooShortError,
    ZipEntry,
    entry_content,
    read_index,
)
from cas.tree import Deferred, Directory, File
from cas.util.chunks import CHUNK_BYTES, Content, chunks_of
from cas.util.text import quoted
from cas.util.threads import run_blocking

_SIZE_AND_CRC = struct.Struct(">QI")
_WAITING_CURSORS = 4
_LONGEST_SKIP_BYTES = 32 << 20


class _Crc:
    """The size and CRC of a member, as a hasher."""

    size = crc = 0

    def update(self, data: bytes) -> None:
        self.size, self.crc = self.size + len(data), zlib_ng.crc32(data, self.crc)

    def digest(self) -> bytes:
        return _SIZE_AND_CRC.pack(self.size, self.crc)


class _Member(NamedEntry):
    """Its name is of one version of the zip, and ends with the CRC."""

    __slots__ = ()

    @property
    def fingerprint(self) -> bytes:
        return b"z%d %o %a %b" % (self.is_link, self.mode, self.size, self.key.rpartition(b" ")[2])


class RangedZip(Origin[bytes]):
    """One version of a zip. Small members come in batches, and a large one as a stream."""

    keys_per_batch = 1024
    reader_batches = 8
    speculative_batches = 3

    def __init__(self, reader: RangeReader) -> None:
        self.name = str(reader.location)
        self._reader = reader
        self._context = reader.session.context
        self._named = Fetcher(self, self._context)
        self._pieces = Pieces(reader)
        self._prefix = b"zip:" + self._pieces.identity
        self._entries: dict[bytes, ZipEntry] = {}
        self._cursors: dict[bytes, Cursor] = {}  # In members whose evicted blocks are being read.
        self.root: Directory | None = None

    async def load_index(self, known_tail: Digest | None) -> Digest:
        """Sets `root`. Returns the digest of the archive's end, under which the cache has it."""
        size = self._reader.size
        tail = known_tail and CachedBlocks(self._context).peek(known_tail, 0, known_tail.size)
        tail = tail or await self._reader.read(max(0, size - TAIL_BYTES), size)
        while True:
            try:
                await run_blocking(self._lay_out, tail)
                break
            except TailTooShortError as error:
                tail = await self._reader.read(error.args[0], size - len(tail)) + tail
            except (CorruptError, InputError, UnsupportedError) as error:
                raise InputError(f"cannot unpack {self.name}: {error}") from None
        return (await run_blocking(store_blob, self._context.cache, tail)).digest

    def _lay_out(self, tail: bytes) -> None:
        layout: Layout[File | Deferred] = Layout()
        for entry in read_index(tail, self._reader.size):
            path, kind, mode, mtime_ns = entry.member[:4]
            if kind is Kind.DIRECTORY:
                layout.add_directory(path, mode, mtime_ns)
            else:
                layout.add(path, self._leaf(entry))
        self.root = IndexedDirectory(layout.root, self._prefix)

    def _leaf(self, entry: ZipEntry) -> Deferred:
        _, kind, mode, mtime_ns, size = entry.member[:5]
        # Release 0.1.0 bound no version to its URL, and its pins have each member whole.
        if entry.is_stored and size >= RANGED_FROM_BYTES and "url" in self._reader.version:
            return StoredMember(self._pieces, entry)
        name = b"%b %d %d" % (self._prefix, entry.start, entry.crc)
        self._entries[name] = entry
        return _Member(self._named, name, mode, mtime_ns, size=size, is_link=kind is Kind.SYMLINK)

    def describe(self, name: bytes) -> str:
        return f"the member {quoted(self._entries[name].member.path)}"

    def size_of(self, name: bytes) -> int:
        return self._entries[name].member.size

    def check_for(self, name: bytes, size: int | None) -> Check:
        return Check("CRC", _Crc(), _SIZE_AND_CRC.pack(self.size_of(name), self._entries[name].crc))

    async def fetch_batch(self, names: Sequence[bytes], receiver: Receiver[bytes]) -> None:
        spans = {name: range(self._entries[name].start, self._entries[name].end) for name in names}
        await fetch_spans(self._reader, spans, self._content, receiver)

    def _content(self, stream: ByteStream, name: bytes) -> Content:
        return entry_content(stream, self._entries[name])

    async def replicas(self, name: bytes) -> Sequence[Replica]:
        return [Replica(self.name, partial(self._open, name), seekable=name in self._cursors)]

    @asynccontextmanager
    async def _open(self, name: bytes, offset: int) -> AsyncIterator[AsyncIterator[bytes]]:
        """A member larger than the cache is read in runs, and each goes on from the last."""
        cursor = self._cursors.pop(name, None)
        if cursor and not (
            cursor.reaches(offset) and offset - cursor.position < _LONGEST_SKIP_BYTES
        ):
            cursor.close()
            cursor = None
        if offset and not cursor:  # The engine has to see the bytes go by, or it sees no progress.
            raise UnavailableError(f"{self.name}: the member has to be read from its start")
        cursor = cursor or Cursor(partial(self._pass, name), 0, self._context.nursery)
        try:
            async with aclosing(_chunks_from(cursor, offset)) as chunks:
                yield chunks
        except BaseException:
            cursor.close()
            raise
        if cursor.reaches(self.size_of(name)):
            if other := self._cursors.pop(name, None):
                other.close()
            self._cursors[name] = cursor
        if len(self._cursors) > _WAITING_CURSORS:
            self._cursors.pop(next(iter(self._cursors))).close()

    async def _pass(self, name: bytes, work: Work[None]) -> None:
        def take(stored: Iterator[bytes]) -> None:
            work(iter(chunks_of(self._content(ByteStream(stored, entry.start), name))))

        entry = self._entries[name]
        async with self._reader.stream(entry.start, entry.end) as chunks:
            await run_blocking(take, chunks.blocking, abandon=True)


async def _chunks_from(cursor: Cursor, offset: int) -> AsyncGenerator[bytes, None]:
    while chunk := await cursor.read(offset, 2 * CHUNK_BYTES, lambda _: None):
        yield chunk
        offset += len(chunk)
