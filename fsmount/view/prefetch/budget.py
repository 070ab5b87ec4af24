"""Keeps guesses that have not been read within the time waited, and within the cache."""

from collections.abc import Hashable, Iterable

import trio

from fsmount.view.prefetch.prices import Prices

FACTOR = 3  # Seconds of fetching that a second of waiting pays for.

_SMALLEST_BYTES = 4096  # So that the window also bounds our memory.
_RISE = 1.1
_WINDOWS_KEPT = 2  # Of guesses that were given up, and are probably still in the cache.
_DOUBTFUL_GUESSES = 16  # So that a few lucky guesses prove little.


class Budget:
    """Waiting fills it, a guess takes its price out, and reading that guess puts it back."""

    def __init__(self, prices: Prices, window: int) -> None:
        self.window = window
        self.waited = 0.0
        self.used = 0.0  # The price of the guesses that were read.
        # Of the guesses that have arrived. It rises slowly, as those just ahead are unread too.
        self.wasted_share = 1.0
        self.under_way: set[Hashable] = set()
        self.request_ended = trio.Event()
        self._prices = prices
        self._unread: dict[Hashable, int] = {}  # With their sizes, oldest first.
        self._unread_bytes = 0
        self._used_count = self._lost_count = self._lost_bytes = 0
        self._lost_seconds = 0.0

    def __contains__(self, key: Hashable) -> bool:
        return key in self._unread

    @property
    def seconds_left(self) -> float:
        spent = self._prices.of(len(self._unread), self._unread_bytes) + self._lost_seconds
        return min(FACTOR * self.waited - spent, self._prices.of(0, self.bytes_left))

    @property
    def bytes_left(self) -> int:
        return self.window - self._unread_bytes - _SMALLEST_BYTES * len(self._unread)

    def note_wait(self, seconds: float) -> None:
        self.waited += seconds
        wasted = len(self._unread) - len(self.under_way) + self._lost_count + _DOUBTFUL_GUESSES
        self.wasted_share = min(wasted / (wasted + self._used_count), self.wasted_share * _RISE)

    def add(self, key: Hashable, size: int) -> None:
        self.under_way.add(key)
        self._unread.setdefault(key, 0)
        self.correct(key, size)

    def correct(self, key: Hashable, size: int) -> None:
        if key in self._unread:
            self._unread_bytes += size - self._unread[key]
            self._unread[key] = size

    def note_end(self, keys: Iterable[Hashable]) -> None:
        self.under_way.difference_update(keys)
        self.request_ended.set()
        self.request_ended = trio.Event()

    def note_use(self, key: Hashable) -> None:
        self.used += self._remove(key)
        self._used_count += 1

    def note_loss(self, seconds: float) -> None:
        self._lost_seconds += seconds

    def make_room(self) -> None:
        """Gives up on the oldest guesses if they fill most of the window."""
        while self.bytes_left < self.window // 4:
            self.give_up(next(iter(self._unread)))

    def give_up(self, key: Hashable) -> None:
        """Counts a guess as lost. Once the cache has no room for those, each costs ever more.

        So guessing all but stops if the cache is too small to keep guesses until they are read.
        """
        self._lost_count += 1
        self._lost_bytes += self._unread[key]
        evicted = max(0, self._lost_bytes - _WINDOWS_KEPT * self.window)
        penalty = FACTOR * evicted / (self.used / self._prices.byte + self.window)
        self._lost_seconds += (1 + penalty) * self._remove(key)

    def _remove(self, key: Hashable) -> float:
        self.under_way.discard(key)
        self._unread_bytes -= (size := self._unread.pop(key))
        return self._prices.of(1, size)
