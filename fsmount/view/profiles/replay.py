"""Fetches what a profile names, earlier lines first.

Each source has three stages that run side by side. Directories are listed, many at once. Their
files are handed to the fetcher as guesses, which it sends in batches and apart from real reads.
Last, each is waited for in turn, which finds what a guess has not brought: a file that failed, one
whose origin takes no guesses, or the content behind an LFS pointer.
"""

import heapq
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, Generic, NamedTuple, TypeVar

import trio

from cas.cache.store import Cache
from cas.digest import Digest
from cas.errors import OUTAGES, explained
from cas.sources.moving import MovingDirectory
from cas.tree import MAX_DEPTH, Deferred, Directory, Entry, File, Guess, Prefetcher, Symlink
from fsmount.view.listings import Listings, directory_of
from fsmount.view.nodes import Node
from fsmount.view.profiles.lines import MAX_PATHS, Glob, Line, Need, Ranges
from fsmount.view.profiles.matching import Cursor, inside, match, through_link

log = logging.getLogger(__name__)

T = TypeVar("T")

_LISTINGS_AT_ONCE = 256  # Those that start together share a request.
_FILES_PER_GROUP = 256
_FILES_PER_TURN = 64
_BYTES_PER_ENTRY = 80  # Of a listing in the cache.
_BYTES_PER_RECORD = 200  # The least that the cache needs beside the content.


class _Queue(Generic[T]):
    """Hands its items to `work` in groups, lowest rank first. It has no task while it is empty."""

    def __init__(
        self,
        nursery: trio.Nursery,
        work: Callable[[list[T]], Awaitable[None]],
        *,
        tasks: int = 1,
        group: int = 1,
    ) -> None:
        self._nursery, self._work, self._spare_tasks, self._group = nursery, work, tasks, group
        self._items: list[tuple[int, int, T]] = []
        self._order = count()

    def add(self, rank: int, item: T) -> None:
        heapq.heappush(self._items, (rank, next(self._order), item))
        if self._spare_tasks:
            self._spare_tasks -= 1
            self._nursery.start_soon(self._run)

    async def _run(self) -> None:
        while items := self._items:
            size = min(self._group, len(items))
            await self._work([heapq.heappop(items)[2] for _ in range(size)])
            await trio.lowlevel.checkpoint()
        self._spare_tasks += 1


class _Wanted(NamedTuple):
    """A file or link that a line has led to."""

    rank: int
    node: Node
    need: Need
    ranges: Ranges


class _Stages(NamedTuple):
    """Of one source, so that a dead origin holds up no other."""

    listing: _Queue[tuple[Node, list[Cursor]]]
    guessing: _Queue[_Wanted]
    waiting: _Queue[_Wanted]


@dataclass
class Outcome:
    """How far a replay has got."""

    files: int = 0
    bytes: int = 0
    unmatched: int = 0  # Lines. Known at the end.
    failures: int = 0
    first_failure: str | None = None
    is_cut_short: bool = False  # For lack of room.


class Replay:
    """One pass over a profile. It stops once what it has asked for takes `room` bytes."""

    def __init__(
        self,
        listings: Listings,
        cache: Cache,
        room: int,
        on_progress: Callable[[Outcome], None] = lambda _: None,
    ) -> None:
        self._on_progress = on_progress
        self._listings = listings
        self._cache = cache
        self._room = room
        self.outcome = Outcome()
        self._stages: dict[int, _Stages] = {}
        self._charged: dict[Hashable, int] = {}
        self._matched: set[int] = set()
        self._given_up: set[int] = set()  # Sources that are out of reach.
        self._unfinished = 0

    async def run(self, root: Node, lines: Sequence[Line]) -> None:
        async with trio.open_nursery() as self._nursery:
            self._enter(root, [Cursor(rank, line) for rank, line in enumerate(lines)])
        self.outcome.unmatched = len(lines) - len(self._matched)
        self._stages, self._charged, self._matched = {}, {}, set()

    def _stages_of(self, node: Node) -> _Stages:
        if node.source_id not in self._stages:
            self._stages[node.source_id] = _Stages(
                _Queue(self._nursery, self._list, tasks=_LISTINGS_AT_ONCE),
                _Queue(self._nursery, self._guess, group=_FILES_PER_GROUP),
                _Queue(self._nursery, self._wait, group=_FILES_PER_TURN),
            )
        return self._stages[node.source_id]

    def _note_failure(self, node: Node, error: Exception) -> None:
        if explained(error) is None:
            log.error("fetching %s for the profile failed", node.path, exc_info=error)
        if isinstance(error, OUTAGES):
            self._given_up.add(node.source_id)
        self.outcome.failures += 1
        self.outcome.first_failure = (
            self.outcome.first_failure or f"cannot read {node.path}: {explained(error) or error!s}"
        )

    # Listing

    def _enter(self, node: Node, cursors: list[Cursor]) -> None:
        self._matched.update(each.rank for each in cursors if each.has_ended)
        if cursors := [e for e in cursors if not (e.has_ended and e.line.need is Need.STAT)]:
            self._stages_of(node).listing.add(min(each.rank for each in cursors), (node, cursors))

    async def _list(self, directories: list[tuple[Node, list[Cursor]]]) -> None:
        [(node, cursors)] = directories
        if node.source_id in self._given_up:
            return
        try:
            await self._look_in(node, inside(cursors))
        except Exception as error:
            self._note_failure(node, error)

    async def _look_in(self, node: Node, cursors: list[Cursor]) -> None:
        has_globs = any(isinstance(each.line.names[each.depth], Glob) for each in cursors)
        top = directory_of(node)
        directory = await (top.current() if has_globs else top.for_lookup())
        listing = await self._listings.of(node, directory)
        if not self._charge(directory.identity, len(listing) * _BYTES_PER_ENTRY):
            return
        is_deepest = sum(1 for _ in node.lineage()) > MAX_DEPTH
        for number, (name, onward) in enumerate((await match(listing, cursors)).items(), 1):
            if number % _FILES_PER_GROUP == 0:
                await trio.lowlevel.checkpoint()
            while self._unfinished > MAX_PATHS:  # noqa: ASYNC110  Only a glob gets here.
                await trio.sleep(0.1)
            entry = listing.get(name) or await _unlisted(top, directory, name)
            if isinstance(entry, Directory):
                if not is_deepest:
                    self._enter(Node(node, name, entry), onward)
            elif entry is not None:
                await self._take(Node(node, name, entry), onward)

    async def _take(self, node: Node, cursors: list[Cursor]) -> None:
        entry = node.entry
        if ended := [each for each in cursors if each.has_ended]:
            self._matched.update(each.rank for each in ended)
            reads = [each.line.ranges for each in ended if each.line.need is Need.CONTENT]
            ranges = tuple({each for line in reads for each in line}) if all(reads) else ()
            rank, need = min(each.rank for each in ended), Need.CONTENT if reads else Need.STAT
            lacks_size = isinstance(entry, Deferred) and (entry.size is None or entry.is_link)
            if lacks_size or (reads and not isinstance(entry, Symlink)):
                self._want(_Wanted(rank, node, need, ranges))
        if isinstance(entry, Symlink) or (isinstance(entry, Deferred) and entry.is_link):
            for each in cursors:
                if each.is_named and not (each.has_ended and each.line.need is Need.STAT):
                    link = await entry.resolve() if isinstance(entry, Deferred) else entry
                    assert isinstance(link, Symlink)
                    if onward := through_link(node, link.target, each):
                        self._enter(onward[0], [onward[1]])

    # Fetching

    def _want(self, wanted: _Wanted) -> None:
        self._unfinished += 1
        self._stages_of(wanted.node).guessing.add(wanted.rank, wanted)

    def _charge(self, key: Hashable, size: int) -> bool:
        """What is cached counts too, as the rest must not push it out."""
        if key not in self._charged:
            if size + _BYTES_PER_RECORD > self._room:
                self.outcome.is_cut_short = True
                return False
            self._charged[key] = size
            self._room -= size + _BYTES_PER_RECORD
        return True

    def _settle(self, key: Hashable, size: int) -> None:
        """Its size had to be guessed."""
        if key in self._charged:
            self._room -= size - self._charged[key]
            self._charged[key] = size

    async def _guess(self, group: list[_Wanted]) -> None:
        keys: dict[Prefetcher[Any], list[Hashable]] = defaultdict(list)
        taken, paths = [], dict[Hashable, str]()
        for wanted in group:
            entry = wanted.node.shown
            if isinstance(entry, Deferred):
                fetcher, sizes = entry.fetcher, dict[Hashable, int]({entry.key: entry.weight})
            else:
                assert isinstance(entry, File)
                fetcher, sizes = entry.blobs, {b: b.size for b in _blobs(entry, wanted.ranges)}
            is_reachable = wanted.node.source_id not in self._given_up
            if is_reachable and all(self._charge(*each) for each in sizes.items()):
                keys[fetcher] += sizes
                paths |= dict.fromkeys(sizes, wanted.node.path)
                taken.append(wanted)
        self._unfinished -= len(group) - len(taken)
        for fetcher, each in keys.items():
            guess = Guess(self._settle)
            guess.paths = paths
            await fetcher.prefetch(each, guess)
        for wanted in taken:
            self._stages_of(wanted.node).waiting.add(wanted.rank, wanted)

    async def _wait(self, group: list[_Wanted]) -> None:
        for wanted in group:
            self._unfinished -= 1
            try:
                if wanted.node.source_id not in self._given_up:
                    await self._wait_for(wanted)
            except Exception as error:
                self._note_failure(wanted.node, error)

    async def _wait_for(self, wanted: _Wanted) -> None:
        file = entry = wanted.node.shown
        if isinstance(entry, Deferred):
            if self._room < 0 and not entry.fetcher.is_local(entry.key):
                self.outcome.is_cut_short = True
                return
            file = wanted.node.shown = await entry.resolve()
            reader: object = file.blobs if isinstance(file, File) else entry
            if reader is not entry:  # What has arrived only points at the content.
                if wanted.need is Need.CONTENT:
                    self._want(wanted)
                return
            self._settle(entry.key, file.size if isinstance(file, File) else 0)
        if isinstance(file, File):
            for blob in _blobs(file, wanted.ranges) if wanted.need is Need.CONTENT else ():
                if blob not in self._cache:
                    await file.blobs.read(blob, 0, 1)
            parts = (max(0, min(end, file.size) - start) for start, end in wanted.ranges)
            self.outcome.files += 1
            self.outcome.bytes += min(sum(parts), file.size) if wanted.ranges else file.size
            self._on_progress(self.outcome)


def _blobs(file: File, ranges: Ranges) -> list[Digest]:
    return [each.blob for part in ranges or ((0, file.size),) for each in file.extents(*part)]


async def _unlisted(top: Directory, shown: Directory, name: bytes) -> Entry | None:
    beside = top.unlisted.get(name) if isinstance(top, MovingDirectory) else None
    return await shown.find_unlisted(name) or beside
