"""Fetches files ahead of a reader that is scanning.

Each file read earns credit, and speculation spends it, so what is wasted stays in proportion to
what is read. Credit comes fast for a scan, and slowly for a build (see scan_detector.py). A sweep
starts where the reader last missed: its siblings, then what follows in the order of a walk, then
what precedes. It stays at most a window ahead, and within the part of the tree and the types of
file that the reader has shown interest in.
"""

import logging
import math
from bisect import bisect_left
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import trio
from cachetools import LRUCache

from cas.digest import Digest
from cas.errors import CasError
from cas.tree import Deferred, Directory, Entry, File, Listing, Prefetcher
from fsmount.view.listings import Listings, loaded_directory
from fsmount.view.nodes import Node
from fsmount.view.prefetch.directories import DirectoryPrefetch
from fsmount.view.prefetch.file_types import FileTypes
from fsmount.view.prefetch.scan_detector import ScanDetector

log = logging.getLogger(__name__)

_READS_BEFORE_GUESSING = 3
_STORED_GAIN = _WALK_GAIN = 3
_WASTEFUL_DIVISOR = 4
_UNSAMPLED_WEIGHT = 256 << 10  # For a file of unknown size, divided by how many have been seen.
_SMALLEST_WEIGHT = 2048  # Even a tiny file costs its reader a round trip.
_SMALLEST_NAMED = 8192  # And one that is known by name several, if git has to be started for it.
_SMALLEST_IN_A_WALK = 64 << 10  # Once a scan has proved to go from directory to directory.
_PROOF_OF_A_WALK = 8, 3  # Files and directories.
_ENTRY_COST = 128  # Looking at an entry is work too.
_GROUP_BYTES = 3 << 19
_SMALLEST_GROUP_BYTES = 512 << 10
_LARGE_BYTES = 1 << 20  # A larger blob pays for its own round trip, so no sweep waits for it.
_PAUSE_SECONDS = 2.0
_IDLE_SECONDS = 10.0
_DEEPEST_SWEEP = 64
_NOTHING = Listing(())


class _RedirectedError(Exception):
    """The reader is elsewhere now."""


@dataclass
class ProfileState:
    """Whether the mount has a profile, which knows better than any guess what will be read."""

    is_given: bool = False
    is_under_way: bool = False


class FilePrefetch:
    """The credit of one source's reader, and the sweep that spends it."""

    def __init__(
        self, listings: Listings, directories: DirectoryPrefetch, window: int, profile: ProfileState
    ) -> None:
        self._profile = profile
        self._listings = listings
        self._directories = directories
        self._window = window
        self._stride = min(window // 4, _GROUP_BYTES)
        self._wake = trio.Event()
        self._is_redirected = False
        self._start: Node | None = None
        self._last_read = self._last_activity = 0.0
        self._group: dict[Prefetcher[Any], list[Hashable]] = {}
        self._group_bytes = 0
        self._forget_scan()

    def _forget_scan(self) -> None:
        self._files_read: LRUCache[int, bool] = LRUCache(1024)
        self._detector = ScanDetector()
        self._types = FileTypes()
        self._sizes_sampled = self._directories_read = 0
        self._last_parent: Node | None = None
        self._walked_at = -math.inf
        self._credit = 0
        self._scope: Node | None = None
        self._directory: Node | None = None
        self._ahead: dict[Hashable, int] = {}  # Asked for but unread, oldest first, with sizes.
        self._ahead_bytes = 0
        self._wasted = 0  # By how much the guesses that were given up outweigh those used.
        self._swept: set[int] = set()

    # The reader's side

    def _note_activity(self) -> float:
        now = trio.current_time()
        if now - self._last_activity > _IDLE_SECONDS:
            self._forget_scan()
            self._redirect(None)
        self._last_activity = now
        return now

    def note_listing(self, listing: Listing) -> None:
        now = self._note_activity()
        self._detector.note_listing(listing)
        if now - self._walked_at < _PAUSE_SECONDS:  # No `stat` of what has arrived will reach us.
            self._walked_at = now
            for entry in listing.entries:
                if isinstance(entry, Deferred) and entry.key in self._ahead:
                    self.note_stored([entry.key], self._ahead[entry.key])

    def note_stat(self, node: Node) -> None:
        """Of a file whose size is not known. It earns nothing, but a scan opens its files so."""
        self._note_activity()
        if node.parent and len(self._files_read) + 1 >= _READS_BEFORE_GUESSING:
            self._enter(node.parent)
            if self._detector.is_scanning:
                self._note_type(node)
            self._note_miss(node)

    def note_walk(self, node: Node, types: FileTypes, files: int, size: int) -> None:
        """A program that asks for the sizes in one directory after another needs these here."""
        assert node.parent
        self._walked_at = self._note_activity()
        self._types = types
        self._earn((_WALK_GAIN - 1) * size)
        self._sizes_sampled += files
        self._enter(node.parent)
        self._note_miss(node)

    def note_read(self, node: Node, size: int, fetcher: Prefetcher[Any], blob: Hashable) -> None:
        self._last_read = self._note_activity()
        is_foreseen = self._is_foreseen(fetcher, blob)
        self._note_use(blob)
        if node.parent is None or node.number in self._files_read:
            return
        self._files_read[node.number] = True
        self._sizes_sampled += 1
        gain = self._detector.gain_for(node)
        if is_foreseen:
            return
        self._directories_read += node.parent is not self._last_parent
        self._last_parent = node.parent
        earned = gain * max(size, self._least_weight(node))
        # A reader with an order of its own gets to our guesses only after they have been evicted.
        self._earn(size // _WASTEFUL_DIVISOR if self._wasted > self._window // 2 else earned)
        if node.parent is not self._directory:
            self._enter(node.parent)
        is_new_type = self._note_type(node)
        if len(self._files_read) < _READS_BEFORE_GUESSING:
            return
        if (is_new_type and self._start) or not fetcher.is_local(blob):
            self._note_miss(node)
        else:
            self._wake_if_worth_it()

    def _least_weight(self, node: Node) -> int:
        if not isinstance(node.entry, Deferred) or self.scanned_files <= _READS_BEFORE_GUESSING:
            return _SMALLEST_WEIGHT
        files, directories = _PROOF_OF_A_WALK
        is_walk = self.scanned_files >= files and self._directories_read >= directories
        return _SMALLEST_IN_A_WALK if is_walk else _SMALLEST_NAMED

    def _is_foreseen(self, fetcher: Prefetcher[Any], blob: Hashable) -> bool:
        """Then it earns nothing. What the profile turns out to lack is guessed at as usual."""
        if not self._profile.is_given or blob in self._ahead:
            return False
        return self._profile.is_under_way or fetcher.is_local(blob)

    def _note_type(self, node: Node) -> bool:
        if is_new := self._types.add(node):
            self._swept.clear()
        return is_new

    def _wake_if_worth_it(self) -> None:
        """For a whole group, or early in a scan, as soon as what is ahead can be doubled."""
        least = min(self._stride, max(self._ahead_bytes, _SMALLEST_GROUP_BYTES))
        if self._start and self._room() >= least:
            self._wake.set()

    def _earn(self, size: int) -> None:
        self._credit = min(self._credit + size, self._window)

    def _note_miss(self, node: Node) -> None:
        # Some guesses were wrong. Give up on the oldest, or they would fill the window.
        while self._ahead_bytes > self._window * 3 // 4:
            given_up = self._write_off(next(iter(self._ahead)))
            self._wasted = min(self._wasted + given_up, self._window)
        self._redirect(node)

    def note_stored(self, blobs: Iterable[Hashable], size: int) -> None:
        """Nobody knows whether they will be read, so they earn little more than they cost."""
        for blob in blobs if self._ahead else ():
            self._note_use(blob)
        self._earn(_STORED_GAIN * size)
        self._wake_if_worth_it()

    def _settle(self, blob: bytes, size: int) -> None:
        """A guess at a file of unknown size has arrived. Debt stops guessing until it is repaid."""
        self._sizes_sampled += 1
        if (charged := self._ahead.get(blob)) is not None and charged != size:
            self._ahead[blob] = size
            self._ahead_bytes += size - charged
            self._credit -= size - charged
            self._wake_if_worth_it()

    def is_ahead(self, blob: Hashable) -> bool:
        return blob in self._ahead

    @property
    def scanned_files(self) -> int:
        count = len(self._files_read)
        is_recent = trio.current_time() - self._last_read < _PAUSE_SECONDS
        return (
            count
            if is_recent and self._detector.is_scanning and count >= _READS_BEFORE_GUESSING
            else 0
        )

    def _enter(self, directory: Node) -> None:
        self._directory = directory
        scope = directory.common_ancestor(self._scope or directory)
        while scope.parent is not None and scope.parent.was_listed:
            scope = scope.parent
        self._scope = scope

    def _note_use(self, blob: Hashable) -> None:
        if blob in self._ahead:
            self._wasted = max(0, self._wasted - self._write_off(blob))

    def _write_off(self, blob: Hashable) -> int:
        self._ahead_bytes -= (size := self._ahead.pop(blob))
        return size

    def _redirect(self, start: Node | None) -> None:
        self._start, self._is_redirected = start, True
        self._wake.set()

    def _room(self) -> int:
        return min(self._credit, self._window - self._ahead_bytes)

    # The sweep's side

    async def run(self) -> None:
        while True:
            while not self._is_redirected:
                await self._sleep()
            self._is_redirected = False
            try:
                if self._start is not None:
                    await self._sweep_from(self._start)
            except _RedirectedError:
                pass
            except Exception:
                log.exception("prefetching failed")
            await self._send()

    async def _sleep(self) -> None:
        self._wake = trio.Event()
        await self._wake.wait()

    async def _sweep_from(self, start: Node) -> None:
        preceding = []
        for child in start.lineage():
            directory = child.parent
            if directory is None or self._scope is None or child.number == self._scope.number:
                break
            listing = await self._listing(directory)
            position = bisect_left(listing.names, child.name)
            before, after = range(position - 1, -1, -1), range(position + 1, len(listing))
            if child is start:
                await self._sweep(directory, _files(_at(listing, chain(after, before))), 0)
                await self._send()
            await self._sweep(directory, _at(listing, after), 0)
            preceding.append((directory, _at(listing, before)))
        for directory, entries in preceding:
            await self._sweep(directory, entries, 0)

    async def _sweep(
        self, parent: Node, entries: Iterable[tuple[bytes, Entry]], depth: int
    ) -> bool:
        """True if nothing was left out."""
        is_complete = True
        for name, entry in entries:
            if not isinstance(entry, Directory) and name not in self._types:
                continue
            if isinstance(entry, File):
                content = entry.content
                if isinstance(content, Digest):
                    is_complete &= await self._want(entry.blobs, content, content.size)
                    continue
                for blob, _, _ in entry.extents(0, 1 if entry.is_ranged else self._window):
                    is_complete &= await self._want(entry.blobs, blob, blob.size)
            elif isinstance(entry, Deferred):
                weight = entry.weight
                if entry.size is None:
                    weight = max(weight, _UNSAMPLED_WEIGHT // (self._sizes_sampled + 1))
                is_complete &= await self._want(entry.fetcher, entry.key, weight)
            elif isinstance(entry, Directory) and entry.may_be_guessed and depth < _DEEPEST_SWEEP:
                node = Node(parent, name, entry)
                if node.number in self._swept:
                    continue
                if await self._sweep(node, await self._listing(node), depth + 1):
                    self._swept.add(node.number)
                else:
                    is_complete = False
        return is_complete

    async def _listing(self, directory: Node) -> Listing:
        await self._wait_for_room(_ENTRY_COST)
        if not self._listings.is_at_hand(directory) and self._scope is not None:
            await self._send()
            await self._directories.preload(directory, self._scope, self._credit // 4).wait()
        await trio.lowlevel.checkpoint()
        if (loaded := loaded_directory(directory)) is None:
            return _NOTHING
        try:
            listing = await self._listings.of(directory, loaded)
        except CasError:
            return _NOTHING  # A reader that gets there will be told.
        self._credit -= min(
            _ENTRY_COST * (len(listing) + 1), max(0, self._credit) // 2 + _ENTRY_COST
        )
        return listing if listing.may_be_swept else _NOTHING

    async def _want(self, fetcher: Prefetcher[Any], blob: Hashable, size: int) -> bool:
        if blob in self._ahead or fetcher.is_local(blob):
            return True
        if size > _LARGE_BYTES and size > min(self._credit, self._window // 2):
            return False
        if self._is_redirected or self._room() < size:
            await self._wait_for_room(size)
        self._credit -= size
        self._ahead[blob] = size
        self._ahead_bytes += size
        self._group.setdefault(fetcher, []).append(blob)
        self._group_bytes += size + _ENTRY_COST
        if self._group_bytes >= _GROUP_BYTES:
            await self._send()
        return True

    async def _wait_for_room(self, size: int) -> None:
        while not self._is_redirected:
            if self._room() >= size:
                return
            if self._group:
                await self._send()
            else:
                await self._sleep()
        raise _RedirectedError

    async def _send(self) -> None:
        group, self._group, self._group_bytes = self._group, {}, 0
        for fetcher, blobs in group.items():
            await fetcher.prefetch(blobs, self._settle)


def _at(listing: Listing, positions: Iterable[int]) -> Iterator[tuple[bytes, Entry]]:
    """Yields entries one by one, as a sweep mostly stops after a few of a large directory's."""
    return ((listing.names[each], listing.entries[each]) for each in positions)


def _files(entries: Iterable[tuple[bytes, Entry]]) -> Iterable[tuple[bytes, Entry]]:
    return (item for item in entries if isinstance(item[1], File | Deferred))
