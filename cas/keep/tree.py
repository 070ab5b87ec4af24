"""A manifest as our tree model."""

from dataclasses import dataclass
from hashlib import sha256

from cas.digest import Digest
from cas.fetching.threads import run_blocking
from cas.keep.manifest import Folder
from cas.tree import BlobReader, Directory, Entry, Extents, File, Listing

_FILE_MODE = 0o555  # Manifests have no modes. Like arv-mount, let any file be run.
_LIST_IN_THREAD_BYTES = 64 << 10


@dataclass(frozen=True)
class Collection:
    blobs: BlobReader
    mtime_ns: int


class KeepDirectory(Directory):
    __slots__ = ("_collection", "_folder", "_identity")

    def __init__(self, collection: Collection, folder: Folder, identity: bytes) -> None:
        self._collection = collection
        self._folder = folder
        self._identity = identity

    @property
    def identity(self) -> bytes:
        return self._identity

    @property
    def mtime_ns(self) -> int:
        return self._collection.mtime_ns

    async def list(self) -> Listing:
        if sum(len(run.tokens) for run in self._folder.runs) > _LIST_IN_THREAD_BYTES:
            return await run_blocking(self._listing)
        return self._listing()

    def _listing(self) -> Listing:
        collection = self._collection
        entries: dict[bytes, Entry] = {
            name: File(collection.blobs, _simplest(extents), _FILE_MODE, collection.mtime_ns)
            for name, extents in self._folder.files().items()
        }
        for name, folder in self._folder.folders.items():
            entries[name] = KeepDirectory(
                collection, folder, sha256(self._identity + name).digest()
            )
        return Listing(entries.items())


def _simplest(extents: Extents) -> Digest | Extents:
    """A file that is exactly one block has that block's digest."""
    first = next(extents.between(0, extents.size), None)
    is_one_block = first is not None and first.length == first.blob.size == extents.size
    return first.blob if first and is_one_block else extents
