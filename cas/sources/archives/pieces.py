"""Content that is read by range: pieces of one version of a URL, each named by its offset."""

import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from hashlib import sha256
from itertools import pairwise

from cas.cache.blocks import BLOCK_BYTES
from cas.clients.http.ranges import RangeReader
from cas.clients.http.versions import holds_for
from cas.digest import Digest
from cas.errors import CorruptError
from cas.fetching.aliases import NAMED
from cas.fetching.checks import Check
from cas.fetching.fetcher import Fetcher
from cas.fetching.origin import Origin
from cas.fetching.receiver import Receiver
from cas.fetching.transfers import Expected, store_blob
from cas.sources.archives.members import ByteStream
from cas.tree import Extent, Extents, Guess
from cas.util.chunks import Content
from cas.util.tasks import run_all
from cas.util.text import without_user
from cas.util.threads import run_blocking

# Anything smaller is soon fetched whole, which gives it a digest.
RANGED_FROM_BYTES = 64 << 20

_OFFSET = struct.Struct(">Q")
_GAP_BYTES = 64 << 10  # Cheaper to read through than to ask again.
_HEADERS_BYTES = 2 << 10
_RANGES_AT_ONCE = 4


def identity_of(reader: RangeReader) -> bytes:
    """Of a version, in every cache. An ETag means something only with the URL that gave it."""
    url, version = reader.location.url, reader.version
    marks: tuple[object, ...] = (without_user(url), version["etag"], reader.size)
    if "url" in version and not holds_for(version, url):
        marks += (version["url"],)
    return sha256(repr(marks).encode()).digest()[:20]


async def fetch_spans(
    reader: RangeReader,
    spans: Mapping[bytes, range],
    content_of: Callable[[ByteStream, bytes], Content],
    receiver: Receiver[bytes],
) -> None:
    """A batch of names, in one request for each run of neighbours."""

    def take(names: list[bytes], chunks: Iterator[bytes]) -> None:
        stream = ByteStream(receiver.watching(chunks), spans[names[0]].start)
        for name in names:
            stream.skip_to(spans[name].start)
            try:
                receiver.add(name, content_of(stream, name))
            except CorruptError as error:
                receiver.results[name] = error
        for _ in stream.rest():  # Lets the connection be used again.
            pass

    async def fetch(names: list[bytes]) -> None:
        async with reader.stream(spans[names[0]].start, spans[names[-1]].stop) as chunks:
            await run_blocking(take, names, chunks.blocking, abandon=True)

    names = sorted(spans, key=lambda name: spans[name].start)
    gaps = [spans[after].start - spans[before].stop for before, after in pairwise(names)]
    widest = _GAP_BYTES
    if reader.size > reader.session.context.cache.size // 2:  # What is read in vain adds up.
        widest = min(widest, max(_HEADERS_BYTES, sum(map(len, spans.values())) // len(names) // 2))
    runs = [names[:1]]
    for name, gap in zip(names[1:], gaps, strict=True):
        if gap > widest:
            runs.append([])
        runs[-1].append(name)
    await run_all((partial(fetch, run) for run in runs), _RANGES_AT_ONCE)


class Span(Extents):
    """Adjacent bytes of one version, cut into pieces only as they are asked for."""

    __slots__ = ("_identity", "_start")
    is_ranged = True

    def __init__(self, identity: bytes, start: int, size: int) -> None:
        self._identity = identity
        self._start = start
        self.size = size

    @property
    def key(self) -> bytes:
        return b"span:%b@%d+%d" % (self._identity, self._start, self.size)

    def piece(self, offset: int) -> Digest:
        """The one that starts at `offset`."""
        place = self._identity + _OFFSET.pack(self._start + offset)
        return Digest(NAMED, place, min(BLOCK_BYTES, self.size - offset))

    def between(self, start: int, end: int) -> Iterator[Extent]:
        for offset in range(start - start % BLOCK_BYTES, end, BLOCK_BYTES):
            first = max(start, offset)
            yield Extent(self.piece(offset), first - offset, min(end, offset + BLOCK_BYTES) - first)


def _span_of(name: bytes) -> range:
    piece = Digest.from_key(name)
    (start,) = _OFFSET.unpack(piece.hash[-_OFFSET.size :])
    return range(start, start + piece.size)


class _Size:
    """The size of a piece, as a hasher."""

    size = 0

    def update(self, data: bytes) -> None:
        self.size += len(data)

    def digest(self) -> bytes:
        return _OFFSET.pack(self.size)


class _PieceOrigin(Origin[bytes]):
    """Only the server's word, in its ETag, says that a piece is of the right version."""

    has_streams = False
    keys_per_batch = 1024
    batch_bytes = 4 * BLOCK_BYTES + (64 << 10)
    reader_batches = 8

    def __init__(self, reader: RangeReader) -> None:
        self.name = str(reader.location)
        self._reader = reader

    def describe(self, name: bytes) -> str:
        return f"the range from byte {_span_of(name).start}"

    def size_of(self, name: bytes) -> int:
        return len(_span_of(name))

    def check_for(self, name: bytes, size: int | None) -> Check:
        return Check("size", _Size(), _OFFSET.pack(self.size_of(name)))

    async def fetch_batch(self, names: Sequence[bytes], receiver: Receiver[bytes]) -> None:
        spans = {name: _span_of(name) for name in names}
        await fetch_spans(
            self._reader, spans, lambda stream, name: stream.read(len(spans[name])), receiver
        )


class Pieces:
    """The `BlobReader` for every `Span` of one version."""

    def __init__(self, reader: RangeReader) -> None:
        self.identity = identity_of(reader)
        self._cache = reader.session.context.cache
        self._origin = _PieceOrigin(reader)
        self._fetcher = Fetcher(self._origin, reader.session.context)

    def span(self, start: int, size: int) -> Span:
        return Span(self.identity, start, size)

    def store(self, piece: Digest, data: bytes) -> None:
        """For one that came by in passing. Call in a worker thread."""
        store_blob(self._cache, data, Expected(_name(piece), piece.size, self._origin))

    async def read(self, piece: Digest, offset: int, length: int) -> bytes:
        digest = await self._fetcher.digest_of(name := _name(piece))
        return await self._fetcher.read(digest, offset, length, name)

    def is_local(self, piece: Digest) -> bool:
        return self._fetcher.is_local(_name(piece))

    async def prefetch(self, pieces: Iterable[Digest], guess: Guess | None = None) -> None:
        await self._fetcher.prefetch(map(_name, pieces), guess)


def _name(piece: Digest) -> bytes:
    """As plain bytes, or the engine would take it for a hash of the content."""
    return piece[:]
