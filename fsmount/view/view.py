"""A tree as a reader sees it, with or without FUSE. Reading through it drives the prefetching."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import trio

from cas.digest import Digest
from cas.errors import CasError
from cas.fetching.context import FetchContext
from cas.fetching.reading import CachedBlocks
from cas.sources.moving import MovingDirectory
from cas.tree import Deferred, Directory, Entry, Extents, File, Listing, Symlink
from fsmount.view.listings import Listings, directory_of, loaded_directory
from fsmount.view.nodes import Node
from fsmount.view.prefetch.directories import DirectoryPrefetch
from fsmount.view.prefetch.extents import ExtentPrefetch
from fsmount.view.prefetch.files import FilePrefetch, ProfileState
from fsmount.view.prefetch.sizes import SizePrefetch

if TYPE_CHECKING:
    from fsmount.view.profiles.recording import Recording

_FILES = File, Deferred
_LARGEST_WINDOW = 128 << 20  # Two Keep blocks.
_SIZES_WAIT_SECONDS = 2.0
_SIZES_SAMPLED = 4  # They arrive in large batches, so a few stand for all.


class _Prefetchers:
    """Of one source, so that waiting for a dead origin does not stop the guesses for another."""

    def __init__(self, listings: Listings, context: FetchContext, profile: ProfileState) -> None:
        # What is fetched ahead must still be in the cache when the reader gets there.
        window = min(context.cache.size // 4, _LARGEST_WINDOW)
        self.directories = DirectoryPrefetch(listings, context.nursery, window)
        self.files = FilePrefetch(listings, self.directories, window, profile)
        self.sizes = SizePrefetch(self.files)
        self.extents = ExtentPrefetch(window)
        self.scope = trio.CancelScope()
        if not context.offline:
            context.nursery.start_soon(self._run)

    async def _run(self) -> None:
        with self.scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.files.run)
                nursery.start_soon(self.extents.run)


class View:
    """Finds, lists and reads nodes, and tells the prefetchers what the reader does."""

    def __init__(self, root: Directory, context: FetchContext) -> None:
        self.root = Node(None, b"", root)
        self._nursery = context.nursery
        self._blocks = CachedBlocks(context)
        self._listings = listings = Listings(context.nursery)
        self.profile = ProfileState()
        self.recording: Recording | None = None
        self._prefetchers: defaultdict[int, _Prefetchers] = defaultdict(
            lambda: _Prefetchers(listings, context, self.profile)
        )

    @property
    def listings(self) -> Listings:
        return self._listings

    def forget_listings(self) -> None:
        self._listings.clear()

    def close(self, source_id: int | None = None) -> None:
        """Stop guessing, for one source or for all. Needed only if the context lives on."""
        for each in list(self._prefetchers) if source_id is None else [source_id]:
            if prefetchers := self._prefetchers.pop(each, None):
                prefetchers.scope.cancel()

    async def find(self, node: Node, name: bytes) -> tuple[Entry | None, Directory, bool]:
        """The entry, the immutable directory that gave the answer, and whether it lists it."""
        directory = await directory_of(node).for_lookup()
        if self.recording is not None:
            self.recording.note_listing(node)
        if entry := await self._listings.entry(node, directory, name):
            return entry, directory, True
        beside = node.entry.unlisted.get(name) if isinstance(node.entry, MovingDirectory) else None
        return await directory.find_unlisted(name) or beside, directory, False

    async def list(
        self, node: Node, *, is_resumed: bool = False, begun: Directory | None = None
    ) -> tuple[Listing, Directory]:
        """For a reader that wants to see every name."""
        directory = begun or await directory_of(node).current()
        if not is_resumed:
            if self.recording is not None:
                self.recording.note_listing(node)
            node.listed_files = node.listed_files or []
            self._prefetchers[node.source_id].directories.note_listing(node)
        listing = await self._listings.of(node, directory)
        if not is_resumed:
            files = self._prefetchers[node.source_id].files
            files.note_listing(listing)
            if files.scanned_files:
                await self._wait_for_sizes(listing, files)
        return listing, directory

    async def _wait_for_sizes(self, listing: Listing, files: FilePrefetch) -> None:
        """Of files that are on their way to a scan. Each that a listing lacks costs a request."""
        coming = [
            entry
            for entry in listing.entries
            if isinstance(entry, Deferred) and entry.size is None and files.is_ahead(entry.key)
        ]
        if coming:
            with trio.move_on_after(_SIZES_WAIT_SECONDS), suppress(CasError):
                for entry in coming[:: -max(1, len(coming) // _SIZES_SAMPLED)]:
                    await entry.resolve()

    def scanned_files(self, node: Node) -> int:
        """How many files have been read lately; 0 unless that looks like a scan."""
        if self.recording is not None:  # The read of a file that was stored ahead is never seen.
            return 0
        return self._prefetchers[node.source_id].files.scanned_files

    def cached_content(self, file: File) -> bytes | None:
        """Of a file of at most one block."""
        if isinstance(content := file.content, Digest):
            return self._blocks.peek_whole(content)
        pieces = [self._blocks.peek(*extent) for extent in file.extents(0, file.size)]
        return None if None in pieces else b"".join(filter(None, pieces))

    def note_stored(self, siblings: Sequence[Node], size: int) -> None:
        """The kernel has these files now, so we will not see them being read."""
        entries = (node.entry for node in siblings)
        keys = (
            entry.content if isinstance(entry, File) else entry.key
            for entry in entries
            if isinstance(entry, _FILES)
        )
        self._prefetchers[siblings[0].source_id].files.note_stored(keys, size)

    async def resolve(self, node: Node, caller: int = 0) -> File | Symlink | Directory:
        """All about an entry, for the thread `caller`. A deferred one has to be fetched."""
        if self.recording is not None:
            self.recording.note_stat(node)
        if not isinstance(entry := node.peek(), Deferred):
            return entry
        sizes = self._prefetchers[node.source_id].sizes
        if entry.size is None and node.parent and not entry.fetcher.is_local(entry.key):
            directory = loaded_directory(node.parent) if node.parent.was_listed else None
            listing = await self._listings.of(node.parent, directory) if directory else None
            batch = sizes.note_miss(node, caller, listing)
            if keys := [each.key for each in batch if each.fetcher is entry.fetcher]:
                # It waits for room, which the caller must not.
                self._nursery.start_soon(entry.fetcher.prefetch, keys)
        node.shown = resolved = await entry.resolve()
        sizes.note_answer(caller)
        return resolved

    async def read(self, node: Node, offset: int, length: int) -> bytes:
        prefetchers, entry = self._prefetchers[node.source_id], node.entry
        if isinstance(entry, Deferred) and entry.size is not None:
            # Before it is resolved, which would hide a miss.
            prefetchers.files.note_read(node, entry.weight, entry.fetcher, entry.key)
        file = node.shown if isinstance(node.shown, File) else await self.resolve(node)
        assert isinstance(file, File)
        if self.recording is not None:
            self.recording.note_read(node, file, offset, length)
        extents = file.extents(offset, offset + length)
        if isinstance(entry, Deferred):
            prefetchers.sizes.note_read(node)
            prefetchers.files.note_read(node, file.size, entry.fetcher, entry.key)
        elif extents:
            size = extents[0].blob.size if file.is_ranged else file.size
            prefetchers.files.note_read(node, size, file.blobs, extents[0].blob)
        if extents and isinstance(file.content, Extents):
            prefetchers.extents.note_read(node, file, offset, length)
        return b"".join([await file.blobs.read(*extent) for extent in extents])
