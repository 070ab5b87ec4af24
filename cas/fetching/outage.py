"""Has a program wait out an outage once, and not again for each file that it goes on to."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import trio

from cas.errors import TimedOutError

_FOLLOWING_SECONDS = 0.25  # A program goes on sooner than this, and a person later.
_LONGEST_TRY, _SHORTEST_TRY = 2.0, 0.25
_TIMEOUTS_BELIEVED = 10  # Then one waits in full again, as the origin may be back but slow.


class Outage:
    """Remembers that readers of one origin have just given up, and that nothing has come since."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._began_at = self._failed_at = self._answered_at = -math.inf
        self._try_seconds = timeout

    @property
    def patience(self) -> float:
        """Returns how long a request that starts now may wait for its first progress."""
        return self._try_seconds if self._goes_on else self._timeout

    @property
    def _goes_on(self) -> bool:
        now = trio.current_time()
        is_believed = now - self._began_at < _TIMEOUTS_BELIEVED * self._timeout
        is_following = now - self._failed_at < _FOLLOWING_SECONDS
        return is_believed and is_following and self._answered_at < self._began_at

    def note_answer(self) -> None:
        self._answered_at = trio.current_time()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Surrounds one reader's wait."""
        started, is_brief = trio.current_time(), self._goes_on
        try:
            yield
        except (TimedOutError, trio.Cancelled) as error:
            if is_brief:
                self._failed_at = trio.current_time()
                self._try_seconds = max(self._try_seconds / 2, self._shortest)
            elif isinstance(error, TimedOutError):
                self._began_at, self._failed_at = started, trio.current_time()
                self._try_seconds = min(self._timeout / 2, _LONGEST_TRY)
            raise

    @property
    def _shortest(self) -> float:
        return min(self._timeout / 2, _SHORTEST_TRY)
