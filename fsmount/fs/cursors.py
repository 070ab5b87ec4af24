"""Positions in a listing. One that was begun before a refresh is finished in the old listing."""

import errno
from itertools import count

from cachetools import LRUCache

from cas.sources.moving import MovingDirectory
from cas.tree import Directory
from fsmount.view.nodes import Node

_POSITION_BITS = 24
_EDITIONS = 127  # So that an offset fits in 31 bits, also that of a failure.
FIRST_FAILURE = _EDITIONS << _POSITION_BITS


class Cursors:
    """Packs which listing a reader is in, and where, into the offset of readdir."""

    def __init__(self) -> None:
        self._shown: LRUCache[tuple[int, int], Directory] = LRUCache(1024)
        self._failures = count()
        self._reported: LRUCache[int, bool] = LRUCache(4096)

    def resume(self, node: Node, offset: int) -> tuple[int, Directory | None]:
        """The position, and the directory that it is in if that has to be told."""
        if not node.edition and not isinstance(node.entry, MovingDirectory):
            return offset, None
        edition, position = divmod(offset, 1 << _POSITION_BITS)
        return position, self._shown.get((node.number, edition)) if offset else None

    def base(self, node: Node, offset: int, shown: Directory) -> int:
        """What to add to the positions in `shown`."""
        if not node.edition and not isinstance(node.entry, MovingDirectory):
            return 0
        if offset:
            return offset >> _POSITION_BITS << _POSITION_BITS
        if self._shown.get((node.number, node.edition), shown) is not shown:
            node.edition = node.edition % (_EDITIONS - 1) + 1
        self._shown[node.number, node.edition] = shown
        return node.edition << _POSITION_BITS

    def keep_edition(self, node: Node) -> None:
        """Call before a directory that has been entered comes to stand for another."""
        if node.entered and node.was_listed:
            self._shown[node.number, node.edition] = node.entered
            node.edition = node.edition % (_EDITIONS - 1) + 1
            self._shown.pop((node.number, node.edition), None)

    def new_failure(self) -> int:
        """An offset for one reader whose listing has failed. There is no handle to know it by."""
        offset = FIRST_FAILURE + next(self._failures) % (1 << _POSITION_BITS)
        self._reported.pop(offset, None)
        return offset

    def error_at(self, offset: int) -> int:
        """Some programs read on after an error, for ever. So they get one, and then the end.

        The C library takes ENOENT for the end. A proper end would be cached by the kernel, and the
        next reader would find the directory empty.
        """
        is_reported, self._reported[offset] = offset in self._reported, True
        return errno.ENOENT if is_reported else errno.EIO
