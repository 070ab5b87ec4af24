"""Tells a scan from a build, as a scan will go on to the files that it has listed.

A scan reads files in the order of their listing, or has first walked most of the directories that
it saw. `make` lists a few, and a compiler then picks a file here and there.
"""

import math
from bisect import bisect_left
from operator import attrgetter

import trio

from cas.tree import Listing
from fsmount.view.nodes import Node

_WEIGHT_OF_A_SIGN = 4  # In reads without one. Files that were stored hide most signs from us.
_SURE = 32
_NEARBY = 3  # Empty files and links are passed over without a read.
_FEWEST_FILES, _MOST_FILES = 3, 1024
_PAUSE_SECONDS = 2.0
_SHORT_PAUSE_SECONDS = 0.5  # A person takes longer between two commands.


class ScanDetector:
    """Judges from listings and reads whether the reader means to read everything."""

    def __init__(self) -> None:
        self._listed = 0
        self._seen = 1
        self._last: Node | None = None
        self._last_at = self._listed_at = -math.inf
        self._top = 0
        self._belief = 0
        self._files = 0

    @property
    def scanned_files(self) -> int:
        """Returns how many files have been read, or 0 unless a scan seems to be under way."""
        is_scan = self._belief > _WEIGHT_OF_A_SIGN and self._files >= _FEWEST_FILES
        is_recent = trio.current_time() - self._last_at < _PAUSE_SECONDS
        return min(self._files, _MOST_FILES) if is_scan and is_recent else 0

    def is_scanning_all_of(self, directory: Node) -> bool:
        """Returns whether a scan is under way that began by listing this very directory."""
        return directory.number == self._top and self.scanned_files > 0

    def note_listing(self, directory: Node, listing: Listing) -> None:
        now = trio.current_time()
        if now - max(self._listed_at, self._last_at) > _SHORT_PAUSE_SECONDS:
            self._top = directory.number
        self._listed_at = now
        self._listed += 1
        self._seen += listing.directory_count

    def note_read(self, node: Node) -> None:
        last, self._last, self._last_at = self._last, node, trio.current_time()
        if node is last:
            return
        self._files += 1
        files = node.parent.listed_files if node.parent else None
        if files is not None and (2 * self._listed >= self._seen or _follows(node, last, files)):
            self._belief = min(self._belief + _WEIGHT_OF_A_SIGN, _SURE)
        elif self._belief:
            self._belief -= 1


def _follows(node: Node, last: Node | None, files: list[Node]) -> bool:
    if last is None or last.parent is not node.parent:
        return False
    position = bisect_left(files, node.name, key=attrgetter("name"))
    return last in files[max(0, position - _NEARBY) : position]
