"""Copies a lazy tree, such as a commit, into the store."""

from collections import defaultdict
from collections.abc import AsyncIterator, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import trio

from cas.clients.reapi.builder import DirectoryDraft, FileDraft, build
from cas.digest import Digest, HashFunction
from cas.errors import InputError
from cas.server.reapi.store import SMALL_BYTES, BlobWriter, Store
from cas.tree import MAX_DEPTH, Deferred, Directory, Entry, File, Prefetcher, Symlink
from cas.util.chunks import CHUNK_BYTES
from cas.util.threads import run_blocking

MAX_ENTRIES = 2_000_000

_WINDOW_ENTRIES = 2048  # As many as git is asked for at once.
_FIRST_WINDOW_ENTRIES = 16  # Until some have arrived, their weights are only guesses.
_WINDOWS_PER_CACHE = 8
_GROUP_BYTES = 4 << 20

_Leaf = tuple[DirectoryDraft, bytes, File | Symlink | Deferred]
_File = tuple[DirectoryDraft, bytes, File]
L = TypeVar("L", bound=_Leaf)


async def copy_tree(
    root: Directory, store: Store, function: HashFunction, cache_size: int
) -> Digest:
    """Content passes through the fetcher's cache, so only a part of that is asked for at once."""
    draft: DirectoryDraft = {}
    writer, budget = BlobWriter(store, function), cache_size // _WINDOWS_PER_CACHE
    async for window in _prefetched(await _list_all(root, draft), budget):
        # Again, now that sizes are known: for what is in LFS, or was too much for the cache.
        async for files in _prefetched(await _resolve(window), budget):
            await _copy_files(files, writer, store)
    digest = await run_blocking(partial(build, draft, writer.add, is_plain=True))
    await run_blocking(writer.flush)
    return digest


async def _list_all(root: Directory, root_draft: DirectoryDraft) -> list[_Leaf]:
    leaves: list[_Leaf] = []
    pending, count = [(root, root_draft, 0)], 0
    while pending:
        directory, draft, depth = pending.pop()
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
                leaves.append((draft, name, entry))
    return leaves


def _windows(leaves: Sequence[L], budget: int) -> Iterator[list[L]]:
    window: list[L] = []
    weight, most = 0, _FIRST_WINDOW_ENTRIES
    for leaf in leaves:
        window.append(leaf)
        entry = leaf[2]
        if not isinstance(entry, Symlink):
            weight += entry.size if isinstance(entry, File) else entry.weight
        if weight >= budget or len(window) == most:
            yield window
            window, weight, most = [], 0, min(4 * most, _WINDOW_ENTRIES)
    if window:
        yield window


async def _prefetched(leaves: Sequence[L], budget: int) -> AsyncIterator[list[L]]:
    """Each window, once the one after it is on its way too."""
    previous: list[L] = []
    for window in _windows(leaves, budget):
        await _prefetch([leaf[2] for leaf in window])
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


async def _resolve(leaves: Sequence[_Leaf]) -> list[_File]:
    """Links are entered at once, and files returned."""
    files: list[_File] = []
    for draft, name, entry in leaves:
        leaf = await entry.resolve() if isinstance(entry, Deferred) else entry
        if isinstance(leaf, Symlink):
            draft[name] = leaf
        else:
            files.append((draft, name, leaf))
    return files


async def _copy_files(files: Sequence[_File], writer: BlobWriter, store: Store) -> None:
    group: list[tuple[DirectoryDraft, bytes, File, bytes | Iterator[bytes]]] = []

    def write_group() -> None:
        for draft, name, file, content in group:
            if not isinstance(content, bytes):
                store.check_room(file.size)
            draft[name] = FileDraft(writer.add(content), file.mode, file.mtime_ns)
        group.clear()

    group_bytes = 0
    for draft, name, file in files:
        content = await file.read(0, file.size) if file.size <= SMALL_BYTES else _chunks(file)
        group.append((draft, name, file, content))
        if (group_bytes := group_bytes + file.size) >= _GROUP_BYTES:
            await run_blocking(write_group)
            group_bytes = 0
    await run_blocking(write_group)


def _chunks(file: File) -> Iterator[bytes]:
    """For a worker thread."""
    for offset in range(0, file.size, CHUNK_BYTES):
        yield trio.from_thread.run(file.read, offset, CHUNK_BYTES)
