"""Positions in a listing. One that was begun before a refresh is finished in the old listing."""

import errno
from collections.abc import Callable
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
        # It is told of a directory's edition, and what that stands for, whenever this changes.
        self.on_edition: Callable[[Node, int, Directory | None], None] = lambda *_: None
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
        if is_new := self._shown.get((node.number, node.edition), shown) is not shown:
            node.edition = node.edition % (_EDITIONS - 1) + 1
        if (node.number, node.edition) not in self._shown or is_new:
            self._shown[node.number, node.edition] = shown
            self.on_edition(node, node.edition, shown)
        return node.edition << _POSITION_BITS

    def keep_edition(self, node: Node) -> None:
        """Call before a directory that has been entered comes to stand for another."""
        if node.entered and node.was_listed:
            self._shown[node.number, node.edition] = node.entered
            self.on_edition(node, node.edition, node.entered)
            node.edition = node.edition % (_EDITIONS - 1) + 1
            self._shown.pop((node.number, node.edition), None)
            self.on_edition(node, node.edition, None)

    def inherit(self, node: Node, edition: int, directory: Directory) -> None:
        """Takes up a listing that began with an earlier daemon."""
        self._shown.setdefault((node.number, edition), directory)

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
