"""Positions in a listing. One that was begun before a refresh is finished in the old listing."""

from cachetools import LRUCache

from cas.sources.moving import MovingDirectory
from cas.tree import Directory
from fsmount.view.nodes import Node

_POSITION_BITS = 24
_EDITIONS = 128  # So that an offset fits in 31 bits.


class Cursors:
    """Packs which listing a reader is in, and where, into the offset of readdir."""

    def __init__(self) -> None:
        self._latest: LRUCache[int, int] = LRUCache(4096)
        self._shown: LRUCache[tuple[int, int], Directory] = LRUCache(256)

    def resume(self, node: Node, offset: int) -> tuple[int, Directory | None]:
        """The position, and the directory that it is in if that has to be told."""
        if not isinstance(node.entry, MovingDirectory):
            return offset, None
        edition, position = divmod(offset, 1 << _POSITION_BITS)
        return position, self._shown.get((node.number, edition)) if offset else None

    def base(self, node: Node, offset: int, shown: Directory) -> int:
        """What to add to the positions in `shown`."""
        if not isinstance(node.entry, MovingDirectory):
            return 0
        if offset:
            return offset >> _POSITION_BITS << _POSITION_BITS
        edition = self._latest.get(node.number, 0)
        if self._shown.get((node.number, edition), shown) is not shown:
            edition = self._latest[node.number] = (edition + 1) % _EDITIONS
        self._shown[node.number, edition] = shown
        return edition << _POSITION_BITS
