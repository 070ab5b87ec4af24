"""Measures what a round trip, a byte and a file cost on one source, in seconds."""

import math
from collections import defaultdict, deque
from time import process_time

import trio

# Until more is measured, a round trip is taken to last as long as sending this much.
_BYTES_PER_ROUND_TRIP = 512 << 10
_FIRST_FILE_SECONDS, _FIRST_FILES = 1e-4, 1000  # Likewise, as if seen of so many files.
_SHORTEST_ROUND_TRIP = 1e-4
_FIRST_REQUEST_BYTES, _GROWTH = 512 << 10, 8
_WAITS_KEPT = 15
_FADING = 0.97  # With each miss, or one slow request would keep the link from being tried again.
_MEMORY_SECONDS = 10.0  # Of fetching. Then the past counts half, as a link may change.
_LARGEST_SAMPLE = 4 << 20  # One giant must not make all of its type look large for good.


class Prices:
    """Learns from the misses that readers wait for, and from guesses as they arrive."""

    def __init__(self) -> None:
        self.round_trip = _SHORTEST_ROUND_TRIP
        self._waits: deque[float] = deque(maxlen=_WAITS_KEPT)
        self._link_seconds = self._bytes = 0.0
        self._own_seconds, self._files = _FIRST_FILE_SECONDS * _FIRST_FILES, float(_FIRST_FILES)
        self._under_way = 0
        self._counted_at = self._own_counted_at = -math.inf
        self._sampled: defaultdict[bytes | None, int] = defaultdict(int)
        self._sampled_bytes: defaultdict[bytes | None, int] = defaultdict(int)

    @property
    def byte(self) -> float:
        return (self.round_trip + self._link_seconds) / (_BYTES_PER_ROUND_TRIP + self._bytes)

    @property
    def safe_bytes(self) -> float:
        """Returns how much may be asked for at once, given how little the link has been tried."""
        return _FIRST_REQUEST_BYTES + _GROWTH * self._bytes

    def of(self, files: float, size: float) -> float:
        """Returns the time that it takes to fetch and to store so many files and bytes."""
        return files * self._own_seconds / self._files + size * self.byte

    def has_seen(self, file_type: bytes | None) -> bool:
        """Returns whether a file of this type has been fetched, or with None, of any."""
        return file_type in self._sampled

    def usual_size(self, file_type: bytes) -> int:
        """Returns the mean size of a type's files so far, or of all files if it has had none."""
        known = file_type if file_type in self._sampled else None
        return self._sampled_bytes[known] // self._sampled.get(known, 1)

    def note_size(self, file_type: bytes, size: int) -> None:
        for each in (file_type, None):
            self._sampled[each] += 1
            self._sampled_bytes[each] += min(size, _LARGEST_SAMPLE)

    def note_miss(self, seconds: float, size: int) -> None:
        round_trip = seconds * _BYTES_PER_ROUND_TRIP / (_BYTES_PER_ROUND_TRIP + size)
        # Guesses slow a miss down, and must not pay for more of themselves in that way.
        if self._under_way or self._counted_at > trio.current_time() - seconds:
            round_trip = min(round_trip, self.round_trip)
        self._waits.append(round_trip)
        self._link_seconds, self._bytes = self._link_seconds * _FADING, self._bytes * _FADING
        median = sorted(self._waits)[(len(self._waits) - 1) // 2]  # `statistics` is slow to import.
        self.round_trip = max(median, _SHORTEST_ROUND_TRIP)

    def note_start(self) -> None:
        """A request for guesses starts. Time in which several are under way counts once."""
        if not self._under_way:
            self._counted_at = trio.current_time() + self.round_trip
            self._own_counted_at = process_time()
        self._under_way += 1

    def note_end(self, files: int, size: int) -> None:
        now, own_now = max(trio.current_time(), self._counted_at), process_time()
        seconds, own_seconds = now - self._counted_at, own_now - self._own_counted_at
        self._counted_at, self._own_counted_at = now, own_now
        self._under_way -= 1
        if not files:  # An outage says nothing of prices.
            return
        # The process may have been busy with something else, which is neither's price.
        self._link_seconds += max(seconds - own_seconds, seconds / 3)
        self._own_seconds += min(own_seconds, 2 * self.of(files, 0))
        self._files += files
        self._bytes += size
        if self._link_seconds > _MEMORY_SECONDS:
            self._link_seconds, self._bytes = self._link_seconds / 2, self._bytes / 2
            self._own_seconds, self._files = self._own_seconds / 2, self._files / 2
