"""A zip on a server that takes ranges: its index is fetched at once, and members when read."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from hashlib import sha256
from typing import NamedTuple

from cas.cache.blocks import encode
from cas.clients.http.client import Response
from cas.clients.http.download import content_range
from cas.clients.http.session import HttpSession, Location
from cas.clients.reapi.builder import Folder
from cas.digest import SHA256, Digest
from cas.errors import CasError, CorruptError, InputError, UnavailableError, UnsupportedError
from cas.fetching.context import FetchContext
from cas.fetching.named import NamedBlobs
from cas.fetching.named_entry import NamedEntry
from cas.fetching.reading import CachedBlocks
from cas.fetching.retry import START_UP_ATTEMPTS, StallTimer, retrying
from cas.fetching.supplier import Delivery, Supplier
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
from cas.util.tasks import run_all
from cas.util.text import quoted, without_user
from cas.util.threads import run_blocking

_GAP_BYTES = 64 << 10  # Cheaper to read through than to ask again.
_RANGES_AT_ONCE = 4


class NoRangesError(UnsupportedError):
    """The server sent the whole, or another part, when asked for a range."""


class ZipVersion(NamedTuple):
    etag: str
    size: int


class RangedZip(Supplier):
    names_per_request = 1024
    speculative_requests = 3

    def __init__(
        self, session: HttpSession, location: Location, version: ZipVersion, context: FetchContext
    ) -> None:
        self.name = str(location)
        self._session = session
        self._location = location
        self._version = version
        self._context = context
        self._named = NamedBlobs(self, context)
        # An ETag means something only with its URL.
        identity = sha256(repr((without_user(location.url), *version)).encode()).digest()
        self._prefix = b"zip:" + identity[:20]
        self._entries: dict[bytes, ZipEntry] = {}

    async def open(self, known_tail: Digest | None) -> tuple[Directory, Digest]:
        """Also returns the digest of the archive's end, under which the cache has it."""
        size = self._version.size
        tail = await self._cached(known_tail) or await self._read(max(0, size - TAIL_BYTES), size)
        while True:
            try:
                root = await run_blocking(partial(self._lay_out, tail))
                break
            except TailTooShortError as error:
                tail = await self._read(error.args[0], size - len(tail)) + tail
            except (CorruptError, InputError, UnsupportedError) as error:
                raise InputError(f"cannot unpack {self.name}: {error}") from None
        digest, records = await run_blocking(partial(encode, SHA256, tail))
        if digest.key not in self._context.cache:
            self._context.cache.put_nowait(records)
        return _ZipDirectory(root, self._prefix), digest

    async def _cached(self, digest: Digest | None) -> bytes | None:
        async def missing(*_: object) -> bytes:
            raise LookupError

        try:
            return digest and await CachedBlocks(self._context).read(
                digest, 0, digest.size, missing
            )
        except LookupError:
            return None

    def _lay_out(self, tail: bytes) -> Folder[NamedEntry]:
        layout: Layout[NamedEntry] = Layout()
        for entry in read_index(tail, self._version.size):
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
        headers = {"range": f"bytes={start}-{end - 1}", "if-match": self._version.etag}
        async with self._session.request(self._location, headers) as response:
            if response.status not in (200, 206, 412, 416):
                raise response.failure()
            if response.status > 400 or response.headers.get("ETag") != self._version.etag:
                raise CasError(f"{self.name} has changed on its server; mount it again")
            if response.status == 200 or content_range(response)[:2] != (start, end):
                raise NoRangesError(f"{self.name} no longer sends the ranges that are asked for")
            self._context.statistics.bytes_fetched += end - start
            yield response

    async def _read(self, start: int, end: int) -> bytes:
        async def attempt(timer: StallTimer) -> bytes:
            async with self._range(start, end) as response:
                data = await response.body(end - start, timer.extend)
            if len(data) < end - start:
                raise UnavailableError(f"{self.name}: the data ended early")
            return data

        return await retrying(attempt, self._context.timeout, self.name, START_UP_ATTEMPTS)

    def describe(self, name: bytes) -> str:
        return f"the member {quoted(self._entries[name].member.path)}"

    async def supply(self, names: Sequence[bytes], delivery: Delivery) -> None:
        runs: list[list[bytes]] = []
        end = -_GAP_BYTES - 1
        for name in sorted(set(names), key=lambda name: self._entries[name].start):
            if self._entries[name].start - end > _GAP_BYTES:
                runs.append([])
            runs[-1].append(name)
            end = self._entries[name].end
        await run_all((partial(self._supply_run, run, delivery) for run in runs), _RANGES_AT_ONCE)

    async def _supply_run(self, names: list[bytes], delivery: Delivery) -> None:
        start, end = self._entries[names[0]].start, self._entries[names[-1]].end

        def take(response: Response) -> None:
            stream = ByteStream(delivery.watching(response.blocking_chunks()), start)
            with delivery.ingester() as ingester:
                for name in names:
                    try:
                        delivery.add(ingester, name, entry_content(stream, self._entries[name]))
                    except CorruptError as error:
                        delivery.fail(name, error)
            for _ in stream.rest():  # Lets the connection be used again.
                pass

        async with self._range(start, end) as response:
            await run_blocking(partial(take, response), abandon=True)


class _ZipDirectory(Directory):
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
