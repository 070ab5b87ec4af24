"""Notes what a job needs of a tree, in the order in which it first does."""

from collections.abc import Iterator

from cas.tree import Deferred, Directory, Extents, File
from fsmount.view.nodes import Node
from fsmount.view.profiles.lines import MAX_PATHS, Need, Ranges, format_line, format_profile

_PART_BYTES = 256 << 10
_MOST_RANGES = 500  # For a line. Past these, the nearest ones are joined.


class Recording:
    """The paths that have been read, listed or asked for their sizes."""

    def __init__(self) -> None:
        self._needs: dict[bytes, Need] = {}
        self._parts: dict[bytes, set[int]] = {}  # Of the files that have not been read whole.
        self.is_full = False

    def __len__(self) -> int:
        return len(self._needs)

    def note_listing(self, node: Node) -> None:
        """Or a lookup in it, which takes the listing too."""
        self._note(node, Need.LIST)

    def note_stat(self, node: Node) -> None:
        """It costs a fetch only where a listing has no sizes, or no targets of links."""
        if isinstance(entry := node.entry, Deferred) and (entry.size is None or entry.is_link):
            self._note(node, Need.STAT)

    def _note(self, node: Node, need: Need) -> None:
        if (path := _path_of(node)) not in self._needs and self._takes(node):
            self._needs[path] = need

    def note_read(self, node: Node, file: File, offset: int, length: int) -> None:
        path = _path_of(node)
        if path not in self._needs and not self._takes(node):
            return
        # Any other file is fetched whole, however little of it is read.
        if self._needs.get(path) is not Need.CONTENT and isinstance(file.content, Extents):
            self._parts[path] = set()
        self._needs[path] = Need.CONTENT
        if (parts := self._parts.get(path)) is not None:
            end = min(offset + length, file.size)
            parts.update(range(offset // _PART_BYTES, -(-end // _PART_BYTES)))
            if len(parts) * _PART_BYTES >= file.size:
                del self._parts[path]

    def _takes(self, node: Node) -> bool:
        """Not git's own objects in a clone, which are no paths of the tree."""
        self.is_full = len(self._needs) >= MAX_PATHS
        entries = (each.entry for each in node.lineage())
        is_sealed = any(isinstance(entry, Directory) and entry.is_read_only for entry in entries)
        return not self.is_full and not is_sealed

    def text(self) -> bytes:
        """Nothing may be noted meanwhile."""
        return format_profile(self._lines())

    def _lines(self) -> Iterator[bytes]:
        implied = {path.rpartition(b"/")[0] for path in self._needs if path}
        for path, need in self._needs.items():
            if need is not Need.LIST or path not in implied:
                yield format_line(path, need, _ranges(self._parts.get(path, set())))


def _path_of(node: Node) -> bytes:
    return b"/".join([each.name for each in node.lineage()][-2::-1])


def _ranges(parts: set[int]) -> Ranges:
    gap = 0
    while True:
        runs: list[list[int]] = []
        for part in sorted(parts):
            if runs and part - runs[-1][1] <= gap:
                runs[-1][1] = part + 1
            else:
                runs.append([part, part + 1])
        if len(runs) <= _MOST_RANGES:
            return tuple((start * _PART_BYTES, end * _PART_BYTES) for start, end in runs)
        gap = 2 * gap + 1
