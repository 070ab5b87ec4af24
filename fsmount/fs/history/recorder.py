"""Gets records to the store: at once where that matters, and otherwise when readers pause."""

from functools import partial

import trio

from cas.util.threads import run_blocking
from fsmount.fs.history.store import HistoryStore
from fsmount.fs.history.versions import MAX_ENTRIES, marks_of, old_listing
from fsmount.view.listings import Listings
from fsmount.view.marks import Record
from fsmount.view.nodes import Node

_SAVED_AT_ONCE = 32  # Directories. The rest wait for a pause, so as not to slow a scan.
_ENTRIES_SAVED_AT_ONCE = 500
_ENTRIES_PER_WRITE = 20_000
_MOST_UNRECORDED = 100_000
_QUIET_SECONDS = 0.05
_LAST_SAVE_SECONDS = 3.0


class Recorder:
    """Knows a directory by the number in its mark, which lasts while its path has a directory."""

    def __init__(self, store: HistoryStore, listings: Listings) -> None:
        self.store = store
        self._listings = listings
        self.unrecorded: dict[int, Node] = {}  # Versions that were shown, and have no record yet.
        self._unwritten: dict[int, tuple[Record, bool]] = {}
        self._writing = trio.Lock()
        self._is_urgent = False
        self._saved_at_once = 0
        self._activity = trio.Event()

    async def load(self, number: int) -> Record | None:
        if number in self._unwritten:
            return self._unwritten[number][0]
        return await run_blocking(self.store.load, number)

    def add(self, record: Record, *, is_top: bool, is_urgent: bool) -> None:
        self._unwritten[record.own.number] = record, is_top
        self._is_urgent |= is_urgent
        self._activity.set()

    def add_later(self, version: Node) -> None:
        is_current = not any(each.is_retired for each in version.lineage())
        if is_current and len(self.unrecorded) < _MOST_UNRECORDED:
            self.unrecorded[version.own_mark().number] = version
            self._activity.set()

    async def write_ahead(self) -> None:
        """Stores what is urgent."""
        if self._is_urgent or self._writing.locked():
            await self._write()

    async def save_if_early(self, node: Node) -> None:
        """So that a kill loses nothing of a mount that is little used."""
        if self._saved_at_once < _SAVED_AT_ONCE:
            self._saved_at_once += 1
            if (number := node.own_mark().number) in self.unrecorded:
                await self._record(number, _ENTRIES_SAVED_AT_ONCE)
            await self._write()

    async def run(self) -> None:
        try:
            while True:
                if not self.unrecorded:
                    await self._activity.wait()
                while self._activity.is_set():
                    self._activity = trio.Event()
                    await trio.sleep(_QUIET_SECONDS)
                await self._save_some()
        finally:
            with trio.CancelScope(shield=True):
                await self.save_all()

    async def save_all(self) -> None:
        """Stores as much as it can in a few seconds, as the daemon is about to end."""
        with trio.move_on_after(_LAST_SAVE_SECONDS):
            while self.unrecorded:
                self._activity.set()  # `run` may be waiting for it.
                self._activity = trio.Event()
                await self._save_some()
        await self._write()

    async def _save_some(self) -> None:
        count = 0
        while self.unrecorded and count < _ENTRIES_PER_WRITE and not self._activity.is_set():
            count += 1 + await self._record(next(reversed(self.unrecorded)), MAX_ENTRIES)
            await trio.lowlevel.checkpoint()
        await self._write()

    async def _record(self, number: int, most_entries: int) -> int:
        """Returns how many entries were recorded."""
        version = self.unrecorded[number]  # It has to stay there until it has a record.
        is_at_hand = self._listings.is_at_hand(version)
        listing = await old_listing(self._listings, version) if is_at_hand else None
        if listing is not None and len(listing) > most_entries:
            return 0
        marks = await marks_of(version, listing) if listing and listing.may_be_swept else None
        if self.unrecorded.get(number) is version:
            del self.unrecorded[number]
            waiting = self._unwritten.get(number)
            is_latest = not waiting or waiting[0].own.moved_ns <= version.moved_ns
            if is_latest and marks is not None:
                self._unwritten[number] = Record(version.own_mark(), marks), version.is_top
        return len(marks or ())

    async def _write(self) -> None:
        with trio.CancelScope(shield=True):
            async with self._writing:
                records, is_urgent, self._is_urgent = dict(self._unwritten), self._is_urgent, False
                if records:
                    durably = is_urgent and any(r.own.moved_ns for r, _ in records.values())
                    await run_blocking(partial(self.store.save, records, durably=durably))
                for number, written in records.items():
                    if self._unwritten[number] is written:
                        del self._unwritten[number]
