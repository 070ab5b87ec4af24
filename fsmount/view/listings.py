"""Parsed directories, kept in memory up to a bound."""

import trio
from cachetools import LRUCache

from cas.sources.moving import MovingDirectory
from cas.tree import Directory, Listing
from cas.util.tasks import SharedTasks
from fsmount.view.nodes import Node

_MAX_ENTRIES = 150_000
_DIRECTORY_OVERHEAD = 2


class Listings:
    """The listings that were used last, each parsed once however many ask for it."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._parsed: LRUCache[tuple[int, bytes], Listing] = LRUCache(
            _MAX_ENTRIES,
            # A giant directory has to stay too, or each page of its listing would parse it anew.
            getsizeof=lambda listing: min(len(listing) + _DIRECTORY_OVERHEAD, _MAX_ENTRIES // 4),
        )
        self._parsing: SharedTasks[tuple[int, bytes], Listing] = SharedTasks(nursery)

    def clear(self) -> None:
        self._parsed.clear()

    def is_at_hand(self, node: Node) -> bool:
        directory = loaded_directory(node)
        if directory is None:
            return False
        return (node.path_hash, directory.identity) in self._parsed or directory.is_local()

    async def of(self, node: Node, directory: Directory) -> Listing:
        """`directory` is the immutable one that `node` stands for at the moment."""
        key = (node.path_hash, directory.identity)
        listing = self._parsed.get(key)
        if listing is None:
            listing = self._parsed[key] = await self._parsing.join(key, directory.list).wait()
        return listing


def directory_of(node: Node) -> Directory:
    assert isinstance(node.entry, Directory)
    return node.entry


def loaded_directory(node: Node) -> Directory | None:
    """What `node` stands for without asking any origin whether that has moved."""
    directory = directory_of(node)
    return directory.loaded if isinstance(directory, MovingDirectory) else directory
