"""The types of file that a reader takes, so that one who takes `*.c` is not sent the videos."""

from bisect import bisect_left
from operator import attrgetter

from fsmount.view.nodes import Node

_HIDDEN = b"."
_TYPES_OF_A_FULL_SCAN = 3
_TYPES_OF_A_CHOOSY_SCAN = 5  # For a reader that has been seen to pass over a type.
_BARE_NAMES_OF_A_FULL_SCAN = 4  # No filter by suffix picks files that have none.
_NEARBY = 8
_DIGITS_ALIKE = bytes.maketrans(b"123456789", b"000000000")  # As in part.001 and part.002.


def _type_of(name: bytes) -> bytes:
    if name.startswith(_HIDDEN):
        return _HIDDEN
    _, dot, suffix = name.rpartition(b".")
    return suffix.lower().translate(_DIGITS_ALIKE) if dot else b""


class FileTypes:
    """The suffixes of the names that a reader has asked for. One who takes many is given all."""

    def __init__(self) -> None:
        self._types: set[bytes] = set()
        self._bare_names: set[bytes] = set()
        self._enough = _TYPES_OF_A_FULL_SCAN
        self.takes_all = False

    def __len__(self) -> int:
        """Hidden files do not count: a search reads .gitignore, whatever it is looking for."""
        return len(self._types) - (_HIDDEN in self._types)

    def __contains__(self, name: bytes) -> bool:
        return self.takes_all or _type_of(name) in self._types

    def add(self, node: Node) -> bool:
        """True if more is taken now than before."""
        if self.takes_all:
            return False
        is_new = node.name not in self
        self._types.add(_type_of(node.name))
        if self._enough == _TYPES_OF_A_FULL_SCAN and self._has_passed_over(node):
            self._enough = _TYPES_OF_A_CHOOSY_SCAN
        if self._enough == _TYPES_OF_A_FULL_SCAN and not _type_of(node.name):
            self._bare_names.add(node.name)
        is_unfiltered = len(self._bare_names) >= _BARE_NAMES_OF_A_FULL_SCAN
        self.takes_all = is_unfiltered or len(self) >= self._enough
        return is_new or is_unfiltered

    def _has_passed_over(self, node: Node) -> bool:
        """A file of another type, just before `node`. Without a listing, there is no telling."""
        if not (files := node.parent and node.parent.listed_files):
            return True
        position = bisect_left(files, node.name, key=attrgetter("name"))
        nearby = (each.name for each in files[max(0, position - _NEARBY) : position])
        return any(name not in self and not name.startswith(_HIDDEN) for name in nearby)
