"""Parsed directories, kept in memory up to a bound."""

import copy
import math
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

import trio
from cachetools import LRUCache, TTLCache

from cas.errors import CasError
from cas.sources.moving import MovingDirectory
from cas.tree import ENTRY_BYTES, Directory, Entry, Listing, ListingIndex
from cas.util.tasks import SharedTasks
from fsmount.view.nodes import Node

_LISTING_BYTES = 150_000 * ENTRY_BYTES
_INDEX_BYTES = 32 << 20  # Enough for ten million entries.
_OVERHEAD_BYTES = 2 * ENTRY_BYTES
_REPEAT_SECONDS = 0.25
_SLOW_SECONDS = 0.5
_LONGEST_REPEAT = 1.0

T = TypeVar("T")
_Key = tuple[int, int, bytes]


class Listings:
    """The listings that were used last, each parsed once however many ask for it.

    A large directory leaves its index behind, by which it is used again without another parse.
    """

    def __init__(self, nursery: trio.Nursery) -> None:
        self._parsed: LRUCache[_Key, Listing] = LRUCache(_LISTING_BYTES, _listing_weight)
        # By place, with the directory's identity, so that none keeps an old revision in memory.
        self._indexes: LRUCache[tuple[int, int], tuple[bytes, ListingIndex]] = LRUCache(
            _INDEX_BYTES, lambda kept: min(kept[1].memory_bytes + _OVERHEAD_BYTES, _INDEX_BYTES)
        )
        self._parsing: SharedTasks[_Key, Listing] = SharedTasks(nursery)
        self._failed: TTLCache[_Key, CasError] = TTLCache(1024, _REPEAT_SECONDS)

    def clear(self) -> None:
        self._parsed.clear()

    def is_at_hand(self, node: Node) -> bool:
        directory = loaded_directory(node)
        if directory is None:
            return False
        return _key(node, directory) in self._parsed or directory.is_local()

    async def entry(self, node: Node, directory: Directory, name: bytes) -> Entry | None:
        """Returns what `of` would list under `name`, but may read less."""
        key = _key(node, directory)
        if (listing := self._parsed.get(key)) is not None:
            return listing.get(name)
        if index := self._index(key):
            return await self._read(key, partial(index.get, name))
        return (await self.of(node, directory)).get(name)

    async def of(self, node: Node, directory: Directory) -> Listing:
        """`directory` is the immutable one that `node` stands for at the moment."""
        key = _key(node, directory)
        listing = self._parsed.get(key)
        if listing is None:
            parse = (self._index(key) or directory).list
            listing = await self._read(key, lambda: self._parsing.join(key, parse).wait())
            self._parsed[key] = listing
            if listing.index:
                self._indexes[key[:2]] = key[2], listing.index
        return listing

    def _index(self, key: _Key) -> ListingIndex | None:
        identity, index = self._indexes.get(key[:2], (None, None))
        return index if identity == key[2] else None

    async def _read(self, key: _Key, read: Callable[[], Awaitable[T]]) -> T:
        """A walker asks about a directory several times in a row, and must wait out only one."""
        error, started = self._failed.get(key) if self._failed else None, trio.current_time()
        try:
            with trio.move_on_after(_LONGEST_REPEAT if error else math.inf):
                return await read()
            assert error
            raise copy.copy(error)
        except CasError as failure:
            if trio.current_time() - started > _SLOW_SECONDS:
                self._failed[key] = copy.copy(failure)
            raise


def _listing_weight(listing: Listing) -> int:
    """A giant listing has to stay too, or each part of reading it would parse it anew.

    Several stay only if they have no index, as there is then no cheaper way.
    """
    most = _LISTING_BYTES * 3 // 4 if listing.index else _LISTING_BYTES // 4
    return min(listing.memory_bytes + _OVERHEAD_BYTES, most)


def _key(node: Node, directory: Directory) -> _Key:
    return node.source_id, node.path_hash, directory.identity


def directory_of(node: Node) -> Directory:
    assert isinstance(node.entry, Directory)
    return node.entry


def loaded_directory(node: Node) -> Directory | None:
    """What `node` stands for without asking any origin whether that has moved."""
    directory = directory_of(node)
    return directory.loaded if isinstance(directory, MovingDirectory) else directory
