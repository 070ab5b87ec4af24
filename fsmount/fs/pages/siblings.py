"""Chooses what to store: the cached files that were listed beside one that a scan reads.

Once a scan is well under way, the next few directories are stored as soon as they are listed.
"""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import chain
from operator import attrgetter

from cas.tree import File
from fsmount.fs.pages.channel import PageChannel
from fsmount.view.nodes import Node
from fsmount.view.view import View

_LARGEST_FILE = 512 << 10  # A larger one pays for its own round trips.
_FILES_PER_FILE_READ = 8
_MOST_FILES = 1024
_READS_PER_DIRECTORY_ON_TRUST = 8
_MOST_DIRECTORIES_ON_TRUST = 8  # Nothing shows that they were read, so this is what may be wasted.
_MOST_MISSES = 4  # Past these, the prefetching has not got there yet.


class SiblingPages:
    """During a scan, puts the files beside the one being read into the kernel's page cache."""

    def __init__(self, view: View, channel: PageChannel) -> None:
        self._view = view
        self._channel = channel
        self._directories_on_trust = 0

    def store_beside(self, node: Node) -> None:
        """Call before answering the read of `node`, so that the stores have a head start."""
        siblings = node.parent and node.parent.listed_files
        if not siblings or not (scanned := self._view.scanned_files(node)):
            return
        self._directories_on_trust = min(
            scanned // _READS_PER_DIRECTORY_ON_TRUST, _MOST_DIRECTORIES_ON_TRUST
        )
        count = min(_FILES_PER_FILE_READ * scanned, _MOST_FILES)
        position = bisect_left(siblings, node.name, key=attrgetter("name"))
        after = siblings[position : position + count]
        before = siblings[max(0, position - count + len(after)) : position]
        self._store(chain(after, reversed(before)))

    def store_in(self, directory: Node) -> None:
        """Call before answering that its listing has ended: the kernel then has every entry."""
        files = directory.listed_files
        if files and self._directories_on_trust:
            self._directories_on_trust -= 1
            count = _FILES_PER_FILE_READ * self._view.scanned_files(directory)
            self._store(files[: min(count, _MOST_FILES)])

    def _store(self, nodes: Iterable[Node]) -> None:
        # Never wait for another batch: it may be waiting for the page of this very read.
        if not self._channel.has_become_free():
            return
        misses, stored = 0, []
        for node in nodes:
            if node.is_in_kernel:
                continue
            file = node.shown if isinstance(node.shown, File) else node.peek()
            if isinstance(file, File) and not 0 < file.content.size <= _LARGEST_FILE:
                continue
            data = self._view.cached_content(file) if isinstance(file, File) else None
            if data is None:
                misses += 1
                if misses == _MOST_MISSES:
                    break
            elif self._channel.add(node.number, data):
                node.is_in_kernel = True
                stored.append(node)
            else:
                break
        self._channel.send()
        if stored:
            self._view.note_stored(stored)
