"""Tells a scan from a build. Both list directories and then read in them.

A scan reads files in the order of their listing, or has first walked most of the directories that
it saw. `make` lists a few, and a compiler then picks a file here and there.
"""

from bisect import bisect_left
from operator import attrgetter

from cas.tree import Listing
from fsmount.view.nodes import Node

_PICKING_GAIN = 2
_SCANNING_GAIN = 32
_SIGNS_PER_STEP = 8
_WEIGHT_OF_A_SIGN = 4  # In reads without one. Files that were stored hide most signs from us.
_SURE = 32
_NEARBY = 3  # Empty files and links are passed over without a read.


class ScanDetector:
    """Judges from listings and reads whether the reader means to read everything."""

    def __init__(self) -> None:
        self._listed = 0
        self._seen = 1
        self._last: Node | None = None
        self._belief = 0
        self._signs = 0

    @property
    def is_scanning(self) -> bool:
        return self._belief > _WEIGHT_OF_A_SIGN

    def note_listing(self, listing: Listing) -> None:
        self._listed += 1
        self._seen += listing.directory_count

    def gain_for(self, node: Node) -> int:
        """Notes that a file is being read. Returns how many bytes each of its bytes earns."""
        last, self._last = self._last, node
        if node.parent is None or node.parent.listed_files is None:
            is_sign = False
        else:
            has_walked = 2 * self._listed >= self._seen
            is_sign = has_walked or _follows(node, last, node.parent.listed_files)
        if is_sign:
            self._belief = min(self._belief + _WEIGHT_OF_A_SIGN, _SURE)
            self._signs += 1
        elif self._belief:
            self._belief -= 1
        else:
            self._signs = 0
        if not self.is_scanning:
            return _PICKING_GAIN
        return _SCANNING_GAIN * (1 + self._signs // _SIGNS_PER_STEP)


def _follows(node: Node, last: Node | None, files: list[Node]) -> bool:
    if last is None or last.parent is not node.parent:
        return False
    position = bisect_left(files, node.name, key=attrgetter("name"))
    return last in files[max(0, position - _NEARBY) : position]
