"""Copies the tree of a commit into the store."""

from collections import defaultdict
from collections.abc import AsyncIterator, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import trio

from cas.clients.reapi.builder import DirectoryDraft, FileDraft, build
from cas.digest import Digest, HashFunction
from cas.errors import InputError
from cas.server.reapi.known_files import KnownFiles
from cas.server.reapi.store import SMALL_BYTES, BlobWriter, Store
from cas.sources.git.lfs_pointer import POINTER_SIZES, pointed_at
from cas.sources.git.tree import Submodule
from cas.tree import (
    MAX_DEPTH,
    MAX_TARGET_BYTES,
    Deferred,
    Directory,
    Entry,
    File,
    Prefetcher,
    Symlink,
)
from cas.util.chunks import CHUNK_BYTES, Content
from cas.util.threads import run_blocking

MAX_ENTRIES = 2_000_000

_WINDOW_ENTRIES = 2048  # As many as git is asked for at once.
_FIRST_WINDOW_ENTRIES = 16  # Until some have arrived, their weights are only guesses.
_WINDOWS_PER_CACHE = 8
_GROUP_BYTES = 4 << 20


class _Leaf(NamedTuple):
    """A file or symlink, and the place that it is to have."""

    draft: DirectoryDraft
    name: bytes
    entry: File | Symlink | Deferred  # As far as it has been resolved.
    listed: File | Symlink | Deferred

    @property
    def in_place(self) -> bytes:
        """Stands for its content, its path and the attributes, which all decide about LFS."""
        return self.name + b"/" + self.listed.fingerprint

    def names(self) -> Iterator[bytes]:
        """Yields those under which an import may have noted it."""
        if isinstance(entry := self.entry, Deferred):
            yield entry.key
            yield self.in_place
        elif isinstance(entry, File) and not isinstance(entry.blobs, Deferred):  # It is in LFS.
            yield entry.content.key


class TreeImport:
    """Copies one tree. It asks the origin for no file that `known` leads to."""

    def __init__(
        self, store: Store, function: HashFunction, known: KnownFiles, *, with_submodules: bool
    ) -> None:
        self._store = store
        self._writer = BlobWriter(store, function)
        self._known = known
        self._with_submodules = with_submodules
        self.has_submodules = False

    async def copy(self, root: Directory, cache_size: int) -> Digest:
        """Content passes through the fetcher's cache, so only a part of that is fetched at once."""
        draft: DirectoryDraft = {}
        budget = cache_size // _WINDOWS_PER_CACHE
        leaves = await run_blocking(self._enter_known, await self._list_all(root, draft))
        async for window in _prefetched(leaves, budget):
            resolved = await run_blocking(self._enter_known, await _resolved(window))
            # Again, now that sizes are known: for what is in LFS, or was too much for the cache.
            async for files in _prefetched(resolved, budget):
                await self._copy_files(files)
        digest = await run_blocking(partial(build, draft, self._writer.add, is_plain=True))
        await run_blocking(self._writer.flush)
        return digest

    async def _list_all(self, root: Directory, root_draft: DirectoryDraft) -> list[_Leaf]:
        leaves: list[_Leaf] = []
        pending, count = [(root, root_draft, 0)], 0
        while pending:
            directory, draft, depth = pending.pop()
            if isinstance(directory, Submodule):
                if not self._with_submodules:
                    continue
                self.has_submodules = True
            await trio.lowlevel.checkpoint()  # What is cached never yields.
            listing = await directory.list()
            if (count := count + len(listing)) > MAX_ENTRIES or depth > MAX_DEPTH:
                raise InputError(f"the tree is past {MAX_ENTRIES:,} entries or {MAX_DEPTH} levels")
            for name, entry in listing:
                if isinstance(entry, Directory):
                    below: DirectoryDraft = {}
                    draft[name] = below
                    pending.append((entry, below, depth + 1))
                else:
                    leaves.append(_Leaf(draft, name, entry, entry))
        return leaves

    def _enter_known(self, leaves: Sequence[_Leaf]) -> list[_Leaf]:
        """Returns the others. Blocks."""
        others, links = [], []
        found = self._known.find(leaf.names() for leaf in leaves)
        for leaf, digest in zip(leaves, found, strict=True):
            entry = leaf.entry
            if digest is None or isinstance(entry, Symlink):
                others.append(leaf)
            elif isinstance(entry, File) or not entry.is_link:
                leaf.draft[leaf.name] = FileDraft(digest, entry.mode, entry.mtime_ns)
                if isinstance(entry, File):
                    self._known.add(leaf.in_place, digest)
            elif digest.size <= MAX_TARGET_BYTES:
                links.append((leaf, digest))
            else:
                others.append(leaf)
        targets = self._store.read_many([digest for _, digest in links])
        for (leaf, _), target in zip(links, targets, strict=True):
            if target:
                leaf.draft[leaf.name] = Symlink(target)
            else:
                others.append(leaf)
        return others

    async def _copy_files(self, leaves: Sequence[_Leaf]) -> None:
        group: list[tuple[_Leaf, Content]] = []

        def write_group() -> None:
            for leaf, content in group:
                self._write(leaf, content)
            group.clear()

        group_bytes = 0
        for leaf in leaves:
            if isinstance(file := leaf.entry, Symlink):
                group.append((leaf, file.target))
                continue
            assert isinstance(file, File)
            content = await file.read(0, file.size) if file.size <= SMALL_BYTES else _chunks(file)
            group.append((leaf, content))
            if (group_bytes := group_bytes + file.size) >= _GROUP_BYTES:
                await run_blocking(write_group)
                group_bytes = 0
        await run_blocking(write_group)

    def _write(self, leaf: _Leaf, content: Content) -> None:
        """A link's target is stored too, for the next import. Blocks."""
        entry, listed = leaf.entry, leaf.listed
        if isinstance(entry, File) and not isinstance(content, bytes):
            self._store.check_room(entry.size)
        digest = self._writer.add(content)
        leaf.draft[leaf.name] = (
            entry if isinstance(entry, Symlink) else FileDraft(digest, entry.mode, entry.mtime_ns)
        )
        if not isinstance(listed, Deferred):
            return
        if names := list(leaf.names()):
            for name in (*names, leaf.in_place):
                self._known.add(name, digest)
        elif isinstance(content, bytes) and len(content) in POINTER_SIZES and pointed_at(content):
            self._known.add(leaf.in_place, digest)
        else:
            self._known.add(listed.key, digest)


def _windows(leaves: Sequence[_Leaf], budget: int) -> Iterator[list[_Leaf]]:
    window: list[_Leaf] = []
    weight, most = 0, _FIRST_WINDOW_ENTRIES
    for leaf in leaves:
        window.append(leaf)
        entry = leaf.entry
        if not isinstance(entry, Symlink):
            weight += entry.size if isinstance(entry, File) else entry.weight
        if weight >= budget or len(window) == most:
            yield window
            window, weight, most = [], 0, min(4 * most, _WINDOW_ENTRIES)
    if window:
        yield window


async def _prefetched(leaves: Sequence[_Leaf], budget: int) -> AsyncIterator[list[_Leaf]]:
    """Each window, once the one after it is on its way too."""
    previous: list[_Leaf] = []
    for window in _windows(leaves, budget):
        await _prefetch([leaf.entry for leaf in window])
        yield previous
        previous = window
    yield previous


async def _prefetch(entries: Sequence[Entry]) -> None:
    wanted: defaultdict[Prefetcher[Any], list[object]] = defaultdict(list)
    for entry in entries:
        if isinstance(entry, Deferred) and not entry.fetcher.is_local(entry.key):
            wanted[entry.fetcher].append(entry.key)
        elif isinstance(entry, File) and entry.size <= SMALL_BYTES:
            for extent in entry.extents(0, entry.size):
                if not entry.blobs.is_local(extent.blob):
                    wanted[entry.blobs].append(extent.blob)
    for fetcher, keys in wanted.items():
        await fetcher.prefetch(keys)


async def _resolved(leaves: Sequence[_Leaf]) -> list[_Leaf]:
    return [
        _Leaf(draft, name, await entry.resolve() if isinstance(entry, Deferred) else entry, listed)
        for draft, name, entry, listed in leaves
    ]


def _chunks(file: File) -> Iterator[bytes]:
    """For a worker thread."""
    for offset in range(0, file.size, CHUNK_BYTES):
        yield trio.from_thread.run(file.read, offset, CHUNK_BYTES)
