"""Holds back all requests of this process to a host that has asked for fewer."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz

import trio
from cachetools import LRUCache

from cas.errors import UnavailableError

_LONGEST_RETRY_AFTER = 300
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 8.0
_FIRST_SPACING, _WIDEST_SPACING, _NEGLIGIBLE_SPACING = 0.2, 2.0, 0.01
_RECOVERY = 0.97  # With each request that is served. One refusal thus costs about 7 s in all.
_REMEMBERED_HOSTS = 1024

_gates: trio.lowlevel.RunVar[LRUCache[str, "Gate"] | None] = trio.lowlevel.RunVar("gates", None)


class Gate:
    """After a refusal it is closed for a while, and then lets requests through at intervals."""

    def __init__(self, host: str) -> None:
        self._host = host
        self._queue = trio.Lock()
        self._refused_at = self._closed_until = self._entered_at = -math.inf
        self._pause = self._spacing = 0.0

    async def enter(self) -> float:
        """Returns the time at which the request may go. While closed, it fails as the host did."""
        if self._spacing:
            async with self._queue:
                self._check_open()
                await trio.sleep_until(self._entered_at + self._spacing)
                self._check_open()
                self._entered_at = trio.current_time()
        return trio.current_time()

    def _check_open(self) -> None:
        if (seconds := self._closed_until - trio.current_time()) > 0:
            raise UnavailableError(f"{self._host} has asked for fewer requests", seconds)

    def note_refusal(self, entered_at: float, retry_after: float) -> float:
        """Returns the seconds for which it is now closed."""
        now = trio.current_time()
        if entered_at > self._refused_at:  # Requests that were under way together count once.
            self._refused_at = now
            self._pause = min(max(2 * self._pause, _FIRST_PAUSE), _LONGEST_PAUSE)
            self._spacing = min(max(2 * self._spacing, _FIRST_SPACING), _WIDEST_SPACING)
        ends = self._closed_until, self._refused_at + self._pause, now + retry_after
        self._closed_until = max(ends)
        return max(self._closed_until - now, 0)

    def note_success(self, entered_at: float) -> None:
        if entered_at > self._refused_at:
            self._pause = 0.0
            self._spacing *= _RECOVERY if self._spacing > _NEGLIGIBLE_SPACING else 0


def gate_of(host: str) -> Gate:
    """Returns the one gate of a host, which is named with its port."""
    if (gates := _gates.get()) is None:
        _gates.set(gates := LRUCache(_REMEMBERED_HOSTS))
    if host not in gates:
        gates[host] = Gate(host)
    return gates[host]


def seconds_until(headers: Mapping[str, str], name: str) -> float | None:
    """Returns the time until the date in a header, by the server's own clock if it tells it."""
    then, now = (_timestamp(headers.get(each, "")) for each in (name, "date"))
    return None if then is None else then - (now or time.time())


def retry_after(headers: Mapping[str, str]) -> float:
    """Returns the pause that a reply asks for, in seconds, or 0."""
    pause = headers.get("retry-after", "").strip()
    seconds = float(pause) if pause.isdecimal() else seconds_until(headers, "retry-after")
    return min(max(seconds or 0, 0), _LONGEST_RETRY_AFTER)


def asks_to_slow_down(status: int, headers: Mapping[str, str]) -> bool:
    return status == 429 or (status >= 400 and retry_after(headers) > 0)


def _timestamp(date: str) -> float | None:
    with suppress(ValueError, OverflowError):
        if parts := parsedate_tz(date):
            return mktime_tz(parts)
    return None
