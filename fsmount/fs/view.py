"""A tree as a reader sees it, with or without FUSE. Reading through it drives the prefetching."""

import trio

from cas.tree import Directory, Extents, File, Listing
from fsmount.fs.listings import Listings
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

    async def entries(self, directory: Node) -> Listing:
        """For finding a name, or for carrying on with a listing."""
        return await self._listings.of(directory)

    async def list(self, directory: Node) -> Listing:
        """For a reader that wants to see every name."""
        directory.was_listed = True
        self._directories.note_listing(directory)
        return await self._listings.of(directory)

    async def read(self, node: Node, offset: int, length: int) -> bytes:
        file = node.entry
        assert isinstance(file, File)
        extents = file.extents(offset, offset + length)
        if not extents:
            return b""
        self._files.note_read(node, file, extents[0].blob)
        if isinstance(file.content, Extents):
            self._extents.note_read(node, file, offset, length)
        return b"".join([await file.blobs.read(*extent) for extent in extents])
