"""A tree as a reader sees it, with or without FUSE. Reading through it drives the prefetching."""

import trio

from cas.tree import Deferred, Directory, Entry, Extents, File, Listing, Symlink
from fsmount.fs.listings import Listings, directory_of
from fsmount.fs.nodes import Node
from fsmount.fs.prefetch.directories import DirectoryPrefetch
from fsmount.fs.prefetch.extents import ExtentPrefetch
from fsmount.fs.prefetch.files import FilePrefetch

_LARGEST_WINDOW = 128 << 20  # Two Keep blocks.


class View:
    def __init__(self, root: Directory, nursery: trio.Nursery, cache_size: int) -> None:
        self.root = Node(None, b"", root)
        # What is fetched ahead must still be in the cache when the reader gets there.
        window = min(cache_size // 4, _LARGEST_WINDOW)
        self._listings = Listings(nursery)
        self._directories = DirectoryPrefetch(self._listings, nursery, window)
        self._files = FilePrefetch(self._listings, self._directories, window)
        self._extents = ExtentPrefetch(window)
        nursery.start_soon(self._files.run)
        nursery.start_soon(self._extents.run)

    async def find(self, node: Node, name: bytes) -> tuple[Entry | None, Directory]:
        """The entry, and the immutable directory that gave the answer."""
        directory = await directory_of(node).current()
        entry = (await self._listings.of(node, directory)).get(name)
        return entry or await directory.find_unlisted(name), directory

    async def list(self, node: Node, *, is_resumed: bool = False) -> tuple[Listing, Directory]:
        """For a reader that wants to see every name."""
        directory = await directory_of(node).current()
        if not is_resumed:
            node.was_listed = True
            self._directories.note_listing(node)
        return await self._listings.of(node, directory), directory

    async def resolve(self, node: Node) -> File | Symlink | Directory:
        """All about an entry. For a deferred one that takes its content, so it counts as a read."""
        if isinstance(entry := node.shown, Deferred):
            self._files.note_read(node, entry.weight, entry.fetcher, entry.key)
            node.shown = entry = entry.peek() or await entry.resolve()
        return entry

    async def read(self, node: Node, offset: int, length: int) -> bytes:
        file = node.shown if isinstance(node.shown, File) else await self.resolve(node)
        assert isinstance(file, File)
        extents = file.extents(offset, offset + length)
        if not extents:
            return b""
        if isinstance(entry := node.entry, Deferred):
            self._files.note_read(node, file.size, entry.fetcher, entry.key)
        else:
            self._files.note_read(node, file.size, file.blobs, extents[0].blob)
        if isinstance(file.content, Extents):
            self._extents.note_read(node, file, offset, length)
        return b"".join([await file.blobs.read(*extent) for extent in extents])
