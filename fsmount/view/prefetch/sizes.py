"""Fetches for a reader that asks for sizes, where only the content can tell them, as in git.

`stat` is no scan. `ls -l` gets the files of its directory in a few batches, and no others.
Only a program that goes on through more directories, as `du` does, has any fetched ahead.
"""

from bisect import bisect_left
from itertools import islice
from typing import TypeGuard

import trio
from cachetools import LRUCache

from cas.tree import Deferred, Entry, Listing
from fsmount.view.nodes import Node
from fsmount.view.prefetch.file_types import FileTypes
from fsmount.view.prefetch.files import FilePrefetch

_MISSES_BEFORE_GUESSING = 3
_DIRECTORIES_OF_A_WALK = 3
_GROWTH = 16  # Files in a batch, for each that the run has taken so far.
_PAUSE_SECONDS = 2.0
_CALLERS = 16


class _Run:
    """The files that one caller has had fetched for `stat`, without reading any."""

    def __init__(self) -> None:
        self.last: Node | None = None
        self.last_at = trio.current_time()
        self.files = 0
        self.directories = 0
        self.types = FileTypes()


class SizePrefetch:
    """Follows each caller's run of `stat` calls."""

    def __init__(self, files: FilePrefetch) -> None:
        self._files = files
        self._runs: LRUCache[int, _Run] = LRUCache(_CALLERS)

    def note_read(self, node: Node) -> None:
        """Opening a file asks for its size too."""
        for caller in [each for each, run in self._runs.items() if run.last is node]:
            del self._runs[caller]

    def note_answer(self, caller: int) -> None:
        """The wait for a slow origin is no pause of the caller's."""
        if run := self._runs.get(caller):
            run.last_at = trio.current_time()

    def note_miss(self, node: Node, caller: int, listing: Listing | None) -> list[Deferred]:
        """Returns what to fetch beside `node`. `listing` is its directory's, if that was listed."""
        run = self._runs.get(caller)
        if run is None or trio.current_time() - run.last_at > _PAUSE_SECONDS:
            run = self._runs[caller] = _Run()
        is_new_directory = run.last is None or run.last.parent is not node.parent
        run.last = node
        run.files += 1
        run.types.add(node)
        run.directories += is_new_directory and listing is not None
        if run.files == 1:
            self._files.note_stat(node)
        if listing is None or run.files < _MISSES_BEFORE_GUESSING:
            return []
        position = bisect_left(listing.names, node.name)
        if len(run.types) > 1 and not _has_passed_over(listing, position):
            run.types.takes_all = True
        following = (
            entry
            for index in range(position + 1, len(listing))
            if listing.names[index] in run.types and _is_missing(entry := listing.entries[index])
        )
        batch = list(islice(following, _GROWTH * run.files))
        run.files += len(batch)
        if run.directories >= _DIRECTORIES_OF_A_WALK:
            self._files.note_walk(node, run.types, len(batch), sum(entry.weight for entry in batch))
        return batch


def _is_missing(entry: Entry) -> TypeGuard[Deferred]:
    return isinstance(entry, Deferred) and not entry.fetcher.is_local(entry.key)


def _has_passed_over(listing: Listing, position: int) -> bool:
    """Any file that `ls -l` would have asked for by now."""
    return any(
        _is_missing(listing.entries[index]) and not listing.names[index].startswith(b".")
        for index in range(position)
    )
