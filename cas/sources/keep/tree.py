"""A manifest as our tree model."""

import json
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from hashlib import sha256

from cas.clients.arvados.api import Record
from cas.clients.arvados.manifest import Folder, Manifest, Run, files_of
from cas.digest import SHA256, Digest
from cas.paging import LARGE_DIRECTORY, PagedListing
from cas.sources.keep.pages import Pages, pages_by_folder
from cas.tree import BlobReader, Directory, Entry, Extents, File, Listing
from cas.util.threads import run_blocking

_FILE_MODE = 0o555  # Manifests have no modes. Like arv-mount, let any file be run.
_LIST_IN_THREAD_ENTRIES = 2000
_PAGE_BYTES = 2500  # Of the manifest's text, which a listing keeps in memory.
_MOST_FILES_AT_ONCE = 50_000  # A larger directory is only ever read in pages.


@dataclass(frozen=True)
class Content:
    """What one portable data hash names. The manifest may be dropped from memory, and reloaded."""

    name: Digest
    blobs: BlobReader
    manifest: Callable[[], Awaitable[Manifest]]


class KeepDirectory(Directory):
    __slots__ = ("_content", "_mtime_ns", "_path")
    dates_entries = True

    def __init__(self, content: Content, mtime_ns: int, path: tuple[bytes, ...] = ()) -> None:
        self._content = content
        self._mtime_ns = mtime_ns
        self._path = path

    @property
    def identity(self) -> bytes:
        return sha256(b"%d %b" % (self._mtime_ns, self.fingerprint)).digest()

    @property
    def fingerprint(self) -> bytes:
        return b"k%b %b" % (self._content.name.key, b"/".join(self._path))

    @property
    def mtime_ns(self) -> int:
        return self._mtime_ns

    async def list(self) -> Listing:
        folder = await self._folder()
        files = sum(run.file_count for run in folder.runs)
        count = files + len(folder.folders)
        if files > _MOST_FILES_AT_ONCE:
            listing: Listing = await self.list_in_pages()
        elif count > _LIST_IN_THREAD_ENTRIES:
            listing = await run_blocking(self._listing, folder.runs, folder.folders)
        else:
            listing = self._listing(folder.runs, folder.folders)
        if count > LARGE_DIRECTORY:
            listing.index = _Index(self)
        return listing

    async def list_in_pages(self) -> PagedListing:
        folder = await self._folder()
        if (pages := pages_by_folder.get(folder)) is None:
            pages = pages_by_folder[folder] = await run_blocking(Pages, folder)

        def make(number: int) -> Listing:
            return self._listing(pages.pages[number].runs, pages.pages[number].folders)

        held_bytes = len(pages.lowest) * _PAGE_BYTES
        listing = PagedListing(pages.lowest, pages.starts, make, held_bytes, len(folder.folders))
        listing.may_be_swept = len(listing) - len(folder.folders) <= _MOST_FILES_AT_ONCE
        return listing

    async def _folder(self) -> Folder:
        folder = (await self._content.manifest()).root
        for name in self._path:
            folder = folder.folders[name]
        return folder

    def _listing(self, runs: Sequence[Run], folders: Iterable[bytes]) -> Listing:
        entries: dict[bytes, Entry] = {
            name: File(self._content.blobs, _simplest(extents), _FILE_MODE, self._mtime_ns)
            for name, extents in files_of(runs).items()
        }
        for name in folders:
            entries[name] = KeepDirectory(self._content, self._mtime_ns, (*self._path, name))
        return Listing.of_checked(entries)


class _Index:
    """The `ListingIndex` of a directory, whose pages are kept with its manifest."""

    memory_bytes = 0

    def __init__(self, directory: KeepDirectory) -> None:
        self._directory = directory

    async def get(self, name: bytes) -> Entry | None:
        return (await self.list()).get(name)

    async def list(self) -> Listing:
        return await self._directory.list_in_pages()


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
        return await run_blocking(record_file, record, self.mtime_ns)


class _InMemory:
    """The `BlobReader` of a file that we make up."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    async def read(self, digest: Digest, offset: int, length: int) -> bytes:
        return self._data[offset : offset + length]

    def is_local(self, digest: Digest) -> bool:
        return True

    async def prefetch(self, _: Iterable[Digest], guess: object = None) -> None:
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
