"""Notes, in one pass over an archive, where each block of its files can be found again."""

from array import array
from collections.abc import Container, Iterator
from contextlib import nullcontext
from itertools import accumulate, pairwise
from pathlib import Path

import trio

from cas.cache.blocks import BLOCK_BYTES, BlobEncoder
from cas.cache.store import Cache
from cas.clients.http.ranges import RangeReader
from cas.clients.http.session import HttpSession, Location
from cas.clients.http.versions import strong_etag
from cas.clients.reapi.builder import FileDraft, Folder
from cas.digest import SHA256, Digest
from cas.fetching.transfers import store_blob
from cas.sources.archives.entry_points import EntryPoints, GzipPoints, PlainPoints, ZipPoints
from cas.sources.archives.inputs import Input
from cas.sources.archives.members import Member
from cas.sources.archives.reader import ArchiveReader
from cas.sources.archives.recognise import Format
from cas.sources.archives.recovery import Contents, OpenRange, RandomAccess
from cas.sources.archives.zip import ZipEntry
from cas.util.chunks import Content, chunks_of, path_chunks
from cas.util.compression import decompressor_for, gzip_chunks
from cas.util.threads import ThreadedChunks

_SURE_TO_FIT = 32  # Times the archive's size: few expand so much.


def range_reader(
    address: Location | Path, source: Input, session: HttpSession
) -> RangeReader | None:
    """If the server can send parts of the version that `source` has begun to read."""
    if isinstance(address, Location) and source.takes_ranges and strong_etag(source.version):
        return RangeReader(session, address, source.version, source.size) if source.size else None
    return None


def range_opener(address: Location | Path, source: Input, session: HttpSession) -> OpenRange | None:
    if isinstance(address, Path):
        return lambda start, end: nullcontext(ThreadedChunks(path_chunks(address, start, end)))
    return reader.stream if (reader := range_reader(address, source, session)) else None


class Survey:
    """Hashes each file, and stores it unless it is left out of `only`. For a worker thread."""

    def __init__(self, cache: Cache, only: Container[bytes] | None) -> None:
        self._cache = cache
        self._only = only
        self._contents = Contents()
        self._points: EntryPoints | None = None
        self._open: OpenRange | None = None
        self._size = 0
        self._zip_entries: list[ZipEntry] = []
        self.has_holes = False

    def seek_with(self, opener: OpenRange, size: int, reader: ArchiveReader, head: bytes) -> None:
        """Call before the pass, if parts of the archive can be read."""
        self._open, self._size = opener, size
        if reader.kind is not Format.TAR:
            return
        if reader.wrapper is None:
            self._points = PlainPoints()
        elif decompressor_for(head) is gzip_chunks and _SURE_TO_FIT * size > self._cache.size:
            self._points = GzipPoints(size)
            reader.wrapper = reader.wrapper._replace(decompress=self._points.decompress)

    def add(self, member: Member) -> Digest:
        contents = self._contents
        digest, record = self._store(member.content)
        if digest.size > BLOCK_BYTES:
            contents.indexes[digest] = record
        contents.keys += contents.keys_of(digest)
        if isinstance(member.place, ZipEntry):
            self._zip_entries.append(member.place)
        elif member.place is None:
            self._points = None  # It is sparse.
            self.has_holes |= member.hole_bytes > 0
        offset = member.place if isinstance(member.place, int) else 0
        for start in range(0, digest.size, BLOCK_BYTES):
            contents.positions.append(offset + start)
            contents.sizes.append(min(BLOCK_BYTES, digest.size - start))
        return digest

    def _store(self, content: Content) -> tuple[Digest, bytes]:
        """Also returns what the cache has under that digest."""
        if self._only is None:
            received = store_blob(self._cache, content)
            return received.digest, received.records[-1][1]
        encoder = BlobEncoder(SHA256)
        for chunk in chunks_of(content):
            trio.from_thread.check_cancelled()
            encoder.add(chunk)
        digest, records = encoder.finish()
        if digest in self._only:
            self._cache.put_blocking(records[-1:])
        return digest, records[-1][1]

    def finish(self, root: Folder[FileDraft]) -> tuple[Contents, RandomAccess | None]:
        contents, points, entries = self._contents, self._points, self._zip_entries
        contents.listed = [key for digest in _walk(root) for key in contents.keys_of(digest)]
        if points is None:
            contents.positions = array("q", accumulate(contents.sizes, initial=0))[:-1]
            if entries and all(one.start < other.start for one, other in pairwise(entries)):
                points = ZipPoints(entries)
        access = RandomAccess(points, self._size, self._open) if points and self._open else None
        return contents, access


def _walk(root: Folder[FileDraft]) -> Iterator[Digest]:
    pending: list[object] = [root]
    while pending:
        if isinstance(entry := pending.pop(), FileDraft):
            yield entry.digest
        elif isinstance(entry, Folder):
            pending += (entry[name] for name in sorted(entry, reverse=True))
