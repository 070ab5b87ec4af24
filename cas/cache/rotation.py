"""The segments of a cache, newest first: writing to the newest and dropping the oldest."""

import logging
import resource
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from cas.cache import segment
from cas.cache.directory import MIN_SIZE, CacheDirectory
from cas.cache.folders import Folders
from cas.cache.segment import Record, Segment, UnwritableError
from cas.util.groups import groups_by_size
from cas.util.text import format_size

log = logging.getLogger(__name__)

_RECORD_OVERHEAD = 2048  # Pages are 4 KiB, and a record wastes half of one on average.
_MAX_COMMIT_BYTES = 4 << 20  # LMDB copies a commit twice, which is quick while it fits in the L3.
RELEASE_SECONDS = 1.0  # Within this time, every process lets go of a segment that was dropped.


def _cost(record: Record) -> int:
    return len(record[1]) + _RECORD_OVERHEAD


class Rotation:
    """The open segments and pins. One thread may call the methods; any may read the attributes."""

    def __init__(self, directory: CacheDirectory) -> None:
        self.directory = directory
        self.folders = Folders(directory)
        self._folder_bytes = 0
        self.limit = directory.current_size()
        self.size = self.limit  # Or less, if the disk has no room for that.
        self._released_at = 0.0
        self._has_told_of_mapping = False
        self.segments: tuple[Segment, ...] = ()
        self.pins: tuple[Segment, ...] = ()
        self.readable: tuple[Segment, ...] = ()  # Both together.
        self.pinned_bytes = 0
        self.dropped = 0  # Damaged segments.
        # Sequence numbers of the segments that have half a cache of newer data ahead of them.
        self.aging: frozenset[int] = frozenset()
        self.refresh()
        # Only to the limit: a full disk must not cost a process that just reads any content.
        self.size = self.limit
        self._folder_bytes = self.folders.trim((self.size - self.pinned_bytes) // 2)
        self._fit_segments()
        self._measure_disk()

    @property
    def mappable(self) -> int:
        """The limit, or less under `ulimit -v`, as each segment's whole capacity is mapped.

        A quarter leaves room for a pin of that size, which is mapped twice while it is written.
        """
        space, _ = resource.getrlimit(resource.RLIMIT_AS)
        return self.limit if space == resource.RLIM_INFINITY else min(self.limit, space // 4)

    @property
    def _capacity(self) -> int:
        # More segments evict more finely, but a miss has to ask each of them.
        count = 8 if self.size >= 64 << 20 else 4
        return self.size // count // (64 << 10) * (64 << 10)

    def disk_bytes(self) -> int:
        return (
            self._folder_bytes
            + self.pinned_bytes
            + sum(each.disk_bytes() for each in self.segments)
        )

    def fit(self) -> None:
        """Make room after the limit has shrunk or the folders have grown."""
        self._measure_folders()
        self._fit_segments()

    def _fit_segments(self) -> None:
        newest = self._writable()
        unfilled = newest.capacity - newest.disk_bytes() if newest else 0
        if self._lacks_room(unfilled):
            with self.directory.locked():
                self._make_room(unfilled)

    def shrink(self, keep_bytes: int) -> None:
        self.refresh()
        self._folder_bytes = self.folders.trim(keep_bytes // 2)
        while self.segments and self.disk_bytes() - self.pinned_bytes > keep_bytes:
            self._drop_oldest()

    def free_disk(self, needed: int) -> bool:
        """Evicts until the disk has `needed` bytes free, unless all that can go is too little."""
        self.refresh()
        self._measure_folders()
        keep_bytes = self.disk_bytes() - self.pinned_bytes + self.directory.free_bytes() - needed
        if keep_bytes >= 0:
            with self.directory.locked():
                self.shrink(keep_bytes)
        return keep_bytes >= 0

    def _measure_folders(self) -> None:
        self._folder_bytes = self.folders.trim((self.size - self.pinned_bytes) // 2)
        self._measure_disk()

    def _measure_disk(self) -> None:
        """Sets `size`. An eighth of what the cache could take stays free, for folders and users."""
        # What was just dropped counts as neither ours nor free, and must not cause more drops.
        if time.monotonic() >= self._released_at:
            self.size = (self.disk_bytes() + self.directory.free_bytes()) * 7 // 8
        self.size = min(max(self.size, MIN_SIZE), self.mappable)

    def _lacks_room(self, needed: int) -> bool:
        # Pins, and folders in use, cannot go, but must leave blocks some room to pass through.
        margin = self.folders.margin_bytes
        excess = max(0, self._folder_bytes + margin + self.pinned_bytes - self.size * 3 // 4)
        return bool(self.segments) and self.disk_bytes() + margin - excess + needed > self.size

    def refresh(self) -> None:
        """Adopt the segments that other processes made, and let go of those they dropped."""
        if self.limit != (limit := self.directory.current_size()):
            self.limit, self._released_at = limit, 0.0
        self.pins = self._found_in(self.directory.pins, self.pins)
        self.pinned_bytes = sum(each.disk_bytes() for each in self.pins)
        found = self._found_in(self.directory.segments, self.segments)
        self._use(tuple(each for each in found if self._is_sound(each)))
        self._measure_disk()
        newer_bytes, aging = 0, set()
        # If others have filled the disk, writing a record again would evict what is being read.
        is_crowded = self.size < self.limit and self.disk_bytes() > self.size
        for each in () if is_crowded else self.segments:
            if newer_bytes >= (self.size - self.pinned_bytes) // 2:
                aging.add(each.sequence)
            newer_bytes += each.disk_bytes()
        self.aging = frozenset(aging)

    def close(self) -> None:
        self.pins = ()
        self._use(())

    def _use(self, segments: tuple[Segment, ...]) -> None:
        if not set(segments).issuperset(self.segments):
            self._released_at = time.monotonic() + RELEASE_SECONDS
        self.segments, self.readable = segments, segments + self.pins

    def _found_in(self, folder: Path, opened: tuple[Segment, ...]) -> tuple[Segment, ...]:
        known, found = {each.path.name: each for each in opened}, []
        for path in reversed(segment.paths_in(folder)):
            try:
                if each := known.get(path.name):
                    each.check_file()
                found.append(each or Segment(path, is_pin=folder == self.directory.pins))
            except OSError as error:
                log.debug("cannot open the cache segment %s for now: %s", path.name, error)
        return tuple(found)

    def _is_sound(self, each: Segment) -> bool:
        if each.damaged and each.path.exists():
            log.warning("dropping the damaged cache segment %s", each.path.name)
            segment.remove(each.path)
            self.dropped += 1
        return not each.damaged

    def write(self, records: Sequence[Record]) -> None:
        self.directory.create()
        for group in self._commit_groups(records):
            with self.directory.locked():
                self.refresh()
                self._commit(group)

    def _commit_groups(self, records: Sequence[Record]) -> Iterator[list[Record]]:
        """Groups that are small beside a segment, as the one that overflows it wastes the rest."""
        capacity = self._capacity
        fitting = (record for record in records if _cost(record) <= capacity // 2)
        return groups_by_size(fitting, _cost, min(capacity // 8, _MAX_COMMIT_BYTES))

    def _writable(self) -> Segment | None:
        """Returns the newest segment, unless the cache has shrunk much since it was started."""
        newest = self.segments[0] if self.segments else None
        return newest if newest and newest.capacity < 2 * self._capacity else None

    def _commit(self, group: list[Record]) -> None:
        try:
            self._append(group)
        except OSError:
            # Most likely the disk is full. Trade the oldest content for the newest, if it is much.
            if sum(each.disk_bytes() for each in self.segments) < _MAX_COMMIT_BYTES:
                raise
            self._drop_oldest()
            self._append(group)

    def _append(self, group: list[Record]) -> None:
        if newest := self._writable():
            with suppress(UnwritableError):
                return newest.write(group)
        return self._start_segment().write(group)

    def _start_segment(self) -> Segment:
        # The clock keeps names unique even if the whole cache was deleted in between.
        sequence = max(time.time_ns(), self.segments[0].sequence + 1 if self.segments else 0)
        leftovers = (*self.directory.segments.glob("*.*"), *self.directory.pins.glob("*.old"))
        for leftover in leftovers:  # From a killed process.
            shutil.rmtree(leftover, ignore_errors=True)
        self._measure_folders()
        if self.size == self.mappable < self.limit and not self._has_told_of_mapping:
            self._has_told_of_mapping = True
            cause = "the limit on address space (ulimit -v)"
            log.warning("%s holds the cache to %s", cause, format_size(self.size))
        self._make_room(self._capacity)
        newest = Segment.create(self.directory.segments, sequence, self._capacity)
        self._use((newest, *self.segments))
        return newest

    def _make_room(self, needed: int) -> None:
        while self._lacks_room(needed):
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        segment.remove(self.segments[-1].path)
        self._use(self.segments[:-1])
