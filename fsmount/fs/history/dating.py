"""Dates each directory's entries by comparing them with what was last shown in that directory.

An entry with the same fingerprint keeps its mark, and any other gets the time of the move. Nothing
is compared until somebody looks into the directory, and nothing at all unless it has moved. What
is not known counts as changed.
"""

import time
from collections import deque
from weakref import WeakValueDictionary

import trio
from cachetools import LRUCache

from cas.sources.moving import MovingDirectory
from cas.tree import Directory, Entry, Listing
from fsmount.fs.history.recorder import Recorder
from fsmount.fs.history.store import HistoryStore
from fsmount.fs.history.versions import (
    MAX_ENTRIES,
    OLD_TREE_SECONDS,
    entries_of,
    marks_of,
    old_listing,
    record_of,
)
from fsmount.view.listings import Listings, directory_of
from fsmount.view.marks import Mark, Record, content_hash, new_mark
from fsmount.view.nodes import Node

_MOVES_REMEMBERED = 16  # Each keeps an old revision in memory.
_ENTRIES_TO_PROVE_SAME = 30_000
_DEEPEST_PROOF = 200


class Dating:
    """Gives directories their records. A "version" is a node as it was: see `Version`."""

    def __init__(self, store: HistoryStore, listings: Listings) -> None:
        self.recorder = Recorder(store, listings)
        self._listings = listings
        self._locks: WeakValueDictionary[int, trio.Lock] = WeakValueDictionary()
        # Versions that were replaced before anybody looked into them.
        self._unseen: deque[dict[int, Node]] = deque([{}], _MOVES_REMEMBERED)
        self._proved_same: LRUCache[tuple[int, int], bool] = LRUCache(_ENTRIES_TO_PROVE_SAME)

    async def enter(self, node: Node, directory: Directory) -> None:
        """Call before showing what is in `node`. Does nothing if that moves on meanwhile."""
        if node.is_top or node.moved_ns:
            await self._enter_moved(node, directory)
        else:
            own = node.mark
            is_redated = own and directory.dates_entries and own.mtime_ns != directory.mtime_ns
            node.record = Record(own, None, True) if own and is_redated else None
            node.entered = directory
            self.recorder.add_later(node.version(directory))
        await self.recorder.save_if_early(node)

    async def _enter_moved(self, node: Node, directory: Directory) -> None:
        async with self._locks.setdefault(node.own_mark().number, trio.Lock()):
            if node.entered is not directory and node.stands_for(directory):
                version = node.version(directory)
                await self.date(version, await self._listings.of(node, directory))
                await self.recorder.write_ahead()
                if node.stands_for(directory):
                    node.adopt(version)

    async def date(self, version: Node, listing: Listing, shown: Node | None = None) -> None:
        """Gives it a record, and a mark if it is a top. `shown` is the version that it replaces."""
        directory, own = directory_of(version), version.own_mark()
        unrecorded = self.recorder.unrecorded.pop(own.number, None)
        shown = shown or unrecorded
        unseen = [each.pop(own.number) for each in self._unseen if own.number in each]
        last = record_of(shown) if shown else await self.recorder.load(own.number)
        old = shown or next(iter(unseen), None)
        if version.is_top:
            own = self._mark_of_top(version, last)
        record = Record(own, None, directory.dates_entries)
        if last and last.own == own:
            record = record._replace(marks=last.marks)
        elif (last or old) and len(listing) <= MAX_ENTRIES:
            record = await self._compare(version, listing, record, last, old)
        is_plain = not own.moved_ns and own.mtime_ns == directory.mtime_ns
        version.mark, version.record = record.own, None if is_plain else record
        if record.marks is None:
            self.recorder.add_later(version)
        if last is None or shown or (record.own, record.marks) != (last.own, last.marks):
            # If this were lost, an earlier record would speak for what was shown after it.
            is_news = last is not None and record.own.mtime_ns != last.own.mtime_ns
            self.recorder.add(record, is_top=version.is_top, is_urgent=version.is_top or is_news)

    def _mark_of_top(self, version: Node, last: Record | None) -> Mark:
        directory, number = directory_of(version), version.own_mark().number
        content = content_hash(version.path_hash, directory)
        if last and last.own.content == content:
            return last.own
        moved_ns = self.recorder.store.lost_ns
        if last:
            moved_ns = max(time.time_ns(), last.own.moved_ns + 1)
            if self._unseen[-1]:
                self._unseen.append({})
        return Mark(content, number, moved_ns or directory.mtime_ns, moved_ns)

    async def _compare(
        self, version: Node, listing: Listing, record: Record, last: Record | None, old: Node | None
    ) -> Record:
        earlier_listing = await old_listing(self._listings, old) if old else None
        before = last and last.marks
        if before is None and old and (not last or last.own == old.own_mark()):
            before = await self._old_marks(old.own_mark(), old, earlier_listing)
        if before is None:
            return record
        own, marks, budget = record.own, {}, [_ENTRIES_TO_PROVE_SAME]
        is_same, deadline = len(before) == len(listing), trio.current_time() + OLD_TREE_SECONDS
        async for name, path_hash, entry in entries_of(version, listing):
            content, was = content_hash(path_hash, entry), before.get(path_hash)
            if was and was.content == content:
                marks[path_hash] = was
                continue
            mark = new_mark(content, 0, own.moved_ns)
            if was and was.is_directory and _is_plain_directory(entry):
                mark = mark._replace(number=was.number)
                earlier = _earlier(old, earlier_listing, name, was)
                if earlier and not any(was.number in each for each in self._unseen):
                    self._unseen[-1][was.number] = earlier
                with trio.move_on_at(deadline):
                    if await self._is_same(Node(version, name, entry), was, earlier, budget):
                        mark = mark._replace(mtime_ns=was.mtime_ns)
            marks[path_hash] = mark
            is_same = is_same and mark.mtime_ns != own.moved_ns
        if version.is_top and last and is_same:
            own = own._replace(mtime_ns=last.own.mtime_ns)
        return Record(own, marks, record.dates_entries)

    async def _is_same(self, node: Node, was: Mark, old: Node | None, budget: list[int]) -> bool:
        """Whether a directory with a new fingerprint has the old content, if that is cheap to tell.

        It has, for example, in an archive that was made again with later times.
        """
        pair = was.content, content_hash(node.path_hash, node.entry)
        if pair in self._proved_same:
            return True
        if old and directory_of(old).mode != directory_of(node).mode:
            return False
        if budget[0] < 0 or (listing := await self._list_at_hand(node)) is None:
            return False
        budget[0] -= len(listing) + 1
        if budget[0] < 0 or len(list(node.lineage())) > _DEEPEST_PROOF:
            return False
        earlier_listing = await self._list_at_hand(old) if old else None
        before = await self._old_marks(was, old, earlier_listing)
        if before is None or len(before) != len(listing):
            return False
        async for name, path_hash, entry in entries_of(node, listing):
            if (mark := before.get(path_hash)) is None:
                return False
            if mark.content != content_hash(path_hash, entry):
                if not (mark.is_directory and _is_plain_directory(entry)):
                    return False
                earlier = _earlier(old, earlier_listing, name, mark)
                if not await self._is_same(Node(node, name, entry), mark, earlier, budget):
                    return False
        self._proved_same[pair] = True
        return True

    async def _old_marks(
        self, own: Mark, version: Node | None, listing: Listing | None
    ) -> dict[int, Mark] | None:
        if version and listing is not None:
            return await marks_of(version, listing)
        stored = await self.recorder.load(own.number)
        return stored.marks if stored and stored.own.content == own.content else None

    async def _list_at_hand(self, version: Node) -> Listing | None:
        is_cheap = directory_of(version).may_be_guessed and self._listings.is_at_hand(version)
        return await old_listing(self._listings, version) if is_cheap else None

    async def date_unlisted(self, directory: Node, name: bytes, entry: Entry) -> Node:
        """Dates an entry that no record has. An alias of a listed file shares its times."""
        node = Node(directory, name, entry)
        if node.mark is None or directory.entered is None:
            return node
        content = node.mark.content
        mark = node.mark._replace(mtime_ns=max(node.mark.mtime_ns, entry.mtime_ns))
        if isinstance(entry, Directory):
            mark = new_mark(content, entry.mtime_ns)
        elif (listing := await self._listings.of(directory, directory.entered)).may_be_swept:
            fingerprint = entry.fingerprint
            async for other, _, listed in entries_of(directory, listing):
                if listed.fingerprint == fingerprint:
                    twin = Node(directory, other, listed).own_mark()
                    mark = new_mark(content, twin.mtime_ns, twin.moved_ns)
                    break
        node.mark, node.number = mark, mark.number
        return node

    def forget_source(self, source_id: int) -> None:
        """Forgets a source that is about to be closed, after which it cannot be listed."""
        for versions in (self.recorder.unrecorded, *self._unseen):
            for number in [n for n, each in versions.items() if each.source_id == source_id]:
                del versions[number]


def _is_plain_directory(entry: Entry | None) -> bool:
    return isinstance(entry, Directory) and not isinstance(entry, MovingDirectory)


def _earlier(parent: Node | None, listing: Listing | None, name: bytes, mark: Mark) -> Node | None:
    """Returns the version of a subdirectory that has `mark`, if it is in this listing."""
    entry = listing.get(name) if listing else None
    if entry is None or not _is_plain_directory(entry):
        return None
    version = Node(parent, name, entry)
    if content_hash(version.path_hash, entry) != mark.content:
        return None
    version.mark, version.record = mark, Record(mark, None, directory_of(version).dates_entries)
    return version
