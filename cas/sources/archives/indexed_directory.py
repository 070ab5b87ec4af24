"""The tree of an archive whose index is in memory, and whose content is fetched when read."""

from hashlib import sha256
from typing import TypeAlias

from cas.clients.reapi.builder import Folder
from cas.tree import Deferred, Directory, File, Listing

IndexedFolder: TypeAlias = Folder[File | Deferred]


class IndexedDirectory(Directory):
    """A directory as the index has it. It keeps its listing, whose files are in memory anyway."""

    __slots__ = ("_folder", "_identity", "_listing", "mode")

    def __init__(self, folder: IndexedFolder, identity: bytes) -> None:
        self._folder = folder
        self._identity = identity
        self._listing: Listing | None = None
        self.mode = folder.attributes.mode

    @property
    def mtime_ns(self) -> int:
        return self._folder.attributes.mtime_ns

    @property
    def identity(self) -> bytes:
        return self._identity

    async def list(self) -> Listing:
        if self._listing is None:
            self._listing = Listing.of_checked(
                {
                    name: self._child(name, entry) if isinstance(entry, Folder) else entry
                    for name, entry in self._folder.items()
                }
            )
        return self._listing

    def _child(self, name: bytes, folder: IndexedFolder) -> Directory:
        return IndexedDirectory(folder, sha256(self._identity + b"/" + name).digest())
