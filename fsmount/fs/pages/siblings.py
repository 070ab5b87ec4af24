"""Chooses what to store: when a scan reads a file, the cached files that were listed beside it."""

from bisect import bisect_left
from itertools import chain
from operator import attrgetter

import trio

from cas.tree import File
from fsmount.fs.nodes import Node
from fsmount.fs.pages.channel import PageChannel
from fsmount.fs.view import View

_LARGEST_FILE = 512 << 10  # A larger one pays for its own round trips.
_FILES_PER_FILE_READ = 8
_MOST_FILES = 1024
_MOST_MISSES = 4  # Past these, the prefetching has not got there yet.
_PATIENCE = 1.0


class SiblingPages:
    def __init__(self, view: View, channel: PageChannel) -> None:
        self._view = view
        self._channel = channel

    async def store_beside(self, node: Node) -> None:
        """Call before answering the read of `node`, so that its reader cannot race with us."""
        siblings = node.parent and node.parent.listed_files
        if not siblings or not (count := _FILES_PER_FILE_READ * self._view.scanned_files(node)):
            return
        # Never wait for another batch: it may be waiting for the page of this very read.
        if not self._channel.is_free:
            return
        count = min(count, _MOST_FILES)
        position = bisect_left(siblings, node.name, key=attrgetter("name"))
        after = siblings[position : position + count]
        before = siblings[max(0, position - count + len(after)) : position]
        misses = 0
        for sibling in chain(after, reversed(before)):
            if sibling.is_in_kernel:
                continue
            file = sibling.peek()
            if isinstance(file, File) and not 0 < file.size <= _LARGEST_FILE:
                continue
            data = self._view.cached_content(file) if isinstance(file, File) else None
            if data is None:
                misses += 1
                if misses == _MOST_MISSES:
                    break
            elif self._channel.add(sibling.number, data):
                sibling.is_in_kernel = True
                self._view.note_stored(sibling, len(data))
            else:
                break
        with trio.move_on_after(_PATIENCE):
            await self._channel.send()
