"""Parsed directories, kept in memory up to a bound."""

import copy
import math

import trio
from cachetools import LRUCache, TTLCache

from cas.errors import CasError
from cas.sources.moving import MovingDirectory
from cas.tree import Directory, Listing
from cas.util.tasks import SharedTasks
from fsmount.view.nodes import Node

_MAX_ENTRIES = 150_000
_DIRECTORY_OVERHEAD = 2
_REPEAT_SECONDS = 0.25
_SLOW_SECONDS = 0.5
_LONGEST_REPEAT = 1.0

_Key = tuple[int, int, bytes]


class Listings:
    """The listings that were used last, each parsed once however many ask for it."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._parsed: LRUCache[_Key, Listing] = LRUCache(
            _MAX_ENTRIES,
            # A giant directory has to stay too, or each page of its listing would parse it anew.
            getsizeof=lambda listing: min(len(listing) + _DIRECTORY_OVERHEAD, _MAX_ENTRIES // 4),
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

    async def of(self, node: Node, directory: Directory) -> Listing:
        """`directory` is the immutable one that `node` stands for at the moment."""
        key = _key(node, directory)
        listing = self._parsed.get(key)
        if listing is None:
            listing = self._parsed[key] = await self._parse(key, directory)
        return listing

    async def _parse(self, key: _Key, directory: Directory) -> Listing:
        """A walker asks about a directory several times in a row, and must wait out only one."""
        error, started = self._failed.get(key) if self._failed else None, trio.current_time()
        try:
            with trio.move_on_after(_LONGEST_REPEAT if error else math.inf):
                return await self._parsing.join(key, directory.list).wait()
            assert error
            raise copy.copy(error)
        except CasError as failure:
            if trio.current_time() - started > _SLOW_SECONDS:
                self._failed[key] = copy.copy(failure)
            raise


def _key(node: Node, directory: Directory) -> _Key:
    return node.source_id, node.path_hash, directory.identity


def directory_of(node: Node) -> Directory:
    assert isinstance(node.entry, Directory)
    return node.entry


def loaded_directory(node: Node) -> Directory | None:
    """What `node` stands for without asking any origin whether that has moved."""
    directory = directory_of(node)
    return directory.loaded if isinstance(directory, MovingDirectory) else directory
