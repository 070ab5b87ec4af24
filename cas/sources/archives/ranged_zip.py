"""A zip on a server that takes ranges: its index is fetched at once, and members when read."""

import struct
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from hashlib import sha256
from typing import NamedTuple

from zlib_ng import zlib_ng

from cas.clients.http.client import Response
from cas.clients.http.session import HttpSession, Location
from cas.clients.reapi.builder import Folder
from cas.digest import Digest
from cas.errors import CasError, CorruptError, InputError, UnavailableError, UnsupportedError
from cas.fetching.checks import Check
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher
from cas.fetching.named_entry import NamedEntry
from cas.fetching.origin import Origin, Replica
from cas.fetching.reading import CachedBlocks
from cas.fetching.receiver import Receiver
from cas.fetching.retry import StallTimer, retrying
from cas.fetching.transfers import store_blob
from cas.sources.archives.layout import Layout
from cas.sources.archives.members import ByteStream, Kind
from cas.sources.archives.zip import (
    TAIL_BYTES,
    TailTooShortError,
    ZipEntry,
    entry_content,
    read_index,
)
from cas.tree import Directory, Listing
from cas.util.chunks import chunks_of
from cas.util.tasks import run_all
from cas.util.text import quoted, without_user
from cas.util.threads import ThreadedChunks, run_blocking

_GAP_BYTES = 64 << 10  # Cheaper to read through than to ask again.
_RANGES_AT_ONCE = 4
_SIZE_AND_CRC = struct.Struct(">QI")


class NoRangesError(UnsupportedError):
    """The server sent the whole, or another part, when asked for a range."""


class ZipVersion(NamedTuple):
    """What every range must be a part of."""

    etag: str
    size: int


class _Crc:
    """The size and CRC of a member, as a hasher."""

    size = crc = 0

    def update(self, data: bytes) -> None:
        self.size, self.crc = self.size + len(data), zlib_ng.crc32(data, self.crc)

    def digest(self) -> bytes:
        return _SIZE_AND_CRC.pack(self.size, self.crc)


class RangedZip(Origin[bytes]):
    """One version of a zip. Small members come in batches, and a large one as a stream."""

    keys_per_batch = 1024
    reader_batches = 8
    speculative_batches = 3

    def __init__(
        self, session: HttpSession, location: Location, version: ZipVersion, context: FetchContext
    ) -> None:
        self.name = str(location)
        self._session = session
        self._location = location
        self.version = version
        self._context = context
        self._named = Fetcher(self, context)
        # An ETag means something only with its URL.
        identity = sha256(repr((without_user(location.url), *version)).encode()).digest()
        self._prefix = b"zip:" + identity[:20]
        self._entries: dict[bytes, ZipEntry] = {}
        self._root: Folder[NamedEntry] | None = None

    async def root(self, tail: Digest) -> Directory:
        if self._root is None:
            await self.load_index(tail)
        return _ZipDirectory(self._root or {}, self._prefix)

    async def load_index(self, known_tail: Digest | None) -> Digest:
        """Returns the digest of the archive's end, under which the cache has it."""
        size = self.version.size
        tail = known_tail and CachedBlocks(self._context).peek(known_tail, 0, known_tail.size)
        tail = tail or await self._read(max(0, size - TAIL_BYTES), size)
        while True:
            try:
                self._root = await run_blocking(partial(self._lay_out, tail))
                break
            except TailTooShortError as error:
                tail = await self._read(error.args[0], size - len(tail)) + tail
            except (CorruptError, InputError, UnsupportedError) as error:
                raise InputError(f"cannot unpack {self.name}: {error}") from None
        return (await run_blocking(partial(store_blob, self._context.cache, tail))).digest

    def _lay_out(self, tail: bytes) -> Folder[NamedEntry]:
        layout: Layout[NamedEntry] = Layout()
        for entry in read_index(tail, self.version.size):
            path, kind, mode, mtime_ns, size, _ = entry.member
            if kind is Kind.DIRECTORY:
                layout.add_directory(path, mode, mtime_ns)
                continue
            name = b"%b %d %d" % (self._prefix, entry.start, entry.crc)
            self._entries[name] = entry
            is_link = kind is Kind.SYMLINK
            layout.add(
                path, NamedEntry(self._named, name, mode, mtime_ns, size=size, is_link=is_link)
            )
        return layout.root

    @asynccontextmanager
    async def _range(self, start: int, end: int) -> AsyncIterator[Response]:
        headers = {"range": f"bytes={start}-{end - 1}", "if-match": self.version.etag}
        async with self._session.request(self._location, headers) as response:
            if response.status not in (200, 206, 412, 416):
                raise response.failure()
            if response.status > 400 or response.headers.get("ETag") != self.version.etag:
                raise CasError(f"{self.name} has changed on its server; mount it again")
            if response.status == 200 or response.content_range()[:2] != (start, end):
                raise NoRangesError(f"{self.name} no longer sends the ranges that are asked for")
            yield response

    async def _read(self, start: int, end: int) -> bytes:
        async def attempt(timer: StallTimer) -> bytes:
            async with self._range(start, end) as response:
                data = await response.body(end - start, timer.advance)
            self._context.statistics.bytes_fetched += len(data)
            if len(data) < end - start:
                raise UnavailableError(f"{self.name}: the data ended early")
            return data

        return await retrying(attempt, self._context.timeout, self.name)

    def describe(self, name: bytes) -> str:
        return f"the member {quoted(self._entries[name].member.path)}"

    def size_of(self, name: bytes) -> int:
        return self._entries[name].member.size

    def check_for(self, name: bytes, size: int | None) -> Check:
        return Check("CRC", _Crc(), _SIZE_AND_CRC.pack(self.size_of(name), self._entries[name].crc))

    async def replicas(self, name: bytes) -> Sequence[Replica]:
        entry = self._entries[name]

        def content(response: Response) -> Iterator[bytes]:
            stream = ByteStream(response.blocking_chunks(), entry.start)
            yield from chunks_of(entry_content(stream, entry))

        @asynccontextmanager
        async def open_member(_: int) -> AsyncIterator[ThreadedChunks]:
            async with self._range(entry.start, entry.end) as response:
                yield ThreadedChunks(content(response))

        return [Replica(self.name, open_member, seekable=False)]

    async def fetch_batch(self, names: Sequence[bytes], receiver: Receiver[bytes]) -> None:
        runs: list[list[bytes]] = []
        end = -_GAP_BYTES - 1
        for name in sorted(set(names), key=lambda name: self._entries[name].start):
            if self._entries[name].start - end > _GAP_BYTES:
                runs.append([])
            runs[-1].append(name)
            end = self._entries[name].end
        await run_all((partial(self._fetch_run, run, receiver) for run in runs), _RANGES_AT_ONCE)

    async def _fetch_run(self, names: list[bytes], receiver: Receiver[bytes]) -> None:
        start, end = self._entries[names[0]].start, self._entries[names[-1]].end

        def take(response: Response) -> None:
            stream = ByteStream(receiver.watching(response.blocking_chunks()), start)
            for name in names:
                try:
                    receiver.add(name, entry_content(stream, self._entries[name]))
                except CorruptError as error:
                    receiver.results[name] = error
            for _ in stream.rest():  # Lets the connection be used again.
                pass

        async with self._range(start, end) as response:
            self._context.statistics.bytes_fetched += end - start
            await run_blocking(partial(take, response), abandon=True)


class _ZipDirectory(Directory):
    """A directory as the zip's index has it."""

    __slots__ = ("_folder", "_identity", "mode")

    def __init__(self, folder: Folder[NamedEntry], identity: bytes) -> None:
        self._folder = folder
        self._identity = identity
        self.mode = folder.attributes.mode

    @property
    def mtime_ns(self) -> int:
        return self._folder.attributes.mtime_ns

    @property
    def identity(self) -> bytes:
        return self._identity

    async def list(self) -> Listing:
        return Listing(
            (name, self._child(name, entry) if isinstance(entry, dict) else entry)
            for name, entry in self._folder.items()
        )

    def _child(self, name: bytes, folder: Folder[NamedEntry]) -> Directory:
        return _ZipDirectory(folder, sha256(self._identity + b"/" + name).digest())
