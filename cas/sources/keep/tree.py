"""A manifest as our tree model."""

import json
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from hashlib import sha256

from cas.clients.arvados.api import Record
from cas.clients.arvados.manifest import Folder, Manifest, Run, files_of
from cas.digest import SHA256, Digest
from cas.sources.keep.paged_listing import PagedListing, in_order
from cas.tree import BlobReader, Directory, Entry, Extents, File, Listing
from cas.util.threads import run_blocking

_FILE_MODE = 0o555  # Manifests have no modes. Like arv-mount, let any file be run.
_LIST_IN_THREAD_ENTRIES = 2000
_PAGED_FILES = 50_000


@dataclass(frozen=True)
class Content:
    """What one portable data hash names. The manifest may be dropped from memory, and reloaded."""

    name: Digest
    blobs: BlobReader
    manifest: Callable[[], Awaitable[Manifest]]


class KeepDirectory(Directory):
    __slots__ = ("_content", "_mtime_ns", "_path")

    def __init__(self, content: Content, mtime_ns: int, path: tuple[bytes, ...] = ()) -> None:
        self._content = content
        self._mtime_ns = mtime_ns
        self._path = path

    @property
    def identity(self) -> bytes:
        place = (self._mtime_ns, self._content.name.key, b"/".join(self._path))
        return sha256(b"k%d %b %b" % place).digest()

    @property
    def mtime_ns(self) -> int:
        return self._mtime_ns

    async def list(self) -> Listing:
        folder = (await self._content.manifest()).root
        for name in self._path:
            folder = folder.folders[name]
        files = sum(run.file_count for run in folder.runs)
        if files + len(folder.folders) > _LIST_IN_THREAD_ENTRIES:
            return await run_blocking(partial(self._listing, folder, files))
        return self._listing(folder, files)

    def _listing(self, folder: Folder, files: int) -> Listing:
        below: dict[bytes, Entry] = {
            name: KeepDirectory(self._content, self._mtime_ns, (*self._path, name))
            for name in folder.folders
        }
        if files > _PAGED_FILES and (runs := in_order(folder.runs)):
            return PagedListing(runs, below, self._files)
        return Listing((self._files(folder.runs) | below).items())

    def _files(self, runs: Sequence[Run]) -> dict[bytes, Entry]:
        return {
            name: File(self._content.blobs, _simplest(extents), _FILE_MODE, self._mtime_ns)
            for name, extents in files_of(runs).items()
        }


class CollectionRoot(KeepDirectory):
    """The top of a collection, which also has its record as `.arvados#collection`."""

    __slots__ = ("__weakref__", "_text", "record")

    def __init__(
        self, content: Content, mtime_ns: int, record: Record, text: Callable[[], Awaitable[bytes]]
    ) -> None:
        super().__init__(content, mtime_ns)
        self.record = record
        self._text = text

    async def find_unlisted(self, name: bytes) -> Entry | None:
        if name != b".arvados#collection":
            return None
        record = self.record | {"manifest_text": (await self._text()).decode()}
        return await run_blocking(partial(record_file, record, self.mtime_ns))


class _InMemory:
    """The `BlobReader` of a file that we make up."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    async def read(self, digest: Digest, offset: int, length: int) -> bytes:
        return self._data[offset : offset + length]

    def is_local(self, digest: Digest) -> bool:
        return True

    async def prefetch(self, _: Iterable[Digest], on_arrival: object = None) -> None:
        pass


def text_file(text: str, mtime_ns: int) -> File:
    data = text.encode()
    return File(_InMemory(data), SHA256.digest_of(data), 0o444, mtime_ns)


def record_file(record: Record, mtime_ns: int) -> File:
    return text_file(json.dumps(record, indent=4, sort_keys=True) + "\n", mtime_ns)


def _simplest(extents: Extents) -> Digest | Extents:
    """A file that is exactly one block has that block's digest."""
    first = next(extents.between(0, extents.size), None)
    is_one_block = first is not None and first.length == first.blob.size == extents.size
    return first.blob if first and is_one_block else extents
