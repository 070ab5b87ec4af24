"""A mount's recent fetches: which path, for which program, and how long that waited."""

import heapq
import logging
import os
import re
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice, takewhile
from operator import attrgetter
from pathlib import Path
from typing import Any

from cachetools import LRUCache

from cas.fetching.demand import Demand, current_demand
from cas.fetching.guesses import Guesses
from cas.util.text import format_size

log = logging.getLogger(__name__)

_KEPT = 5000  # Of waits, and apart from them of guesses, which would crowd them out.
_PAGE = 500  # The event loop is held up while a reply is encoded.
_SLOW_SECONDS = 0.1  # A call that takes so long is shown even if it has fetched nothing itself.
_LONG_SECONDS = 2.0  # Such a wait is logged, and there is at least as long between two lines.
_MOST_PROGRAMS, _SHOWN_PROGRAMS = 256, 5
_MOST_SPANS = 64
_GAP_SECONDS = 0.002


class _Waiting:
    """The time during which at least one call has waited."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._spans: deque[tuple[float, float]] = deque(maxlen=_MOST_SPANS)

    def add(self, start: float, end: float) -> None:
        """Takes a wait that has ended no earlier than any before it."""
        while self._spans and self._spans[-1][1] > start:
            earlier_start, earlier_end = self._spans.pop()
            self.seconds -= earlier_end - earlier_start
            start = min(start, earlier_start)
        self._spans.append((start, end))
        self.seconds += end - start


@dataclass(slots=True)
class _Program:
    """The sums for all processes of one name."""

    name: str | None
    fetches: int = 0
    bytes: int = 0
    waiting: _Waiting = field(default_factory=_Waiting)


@dataclass(slots=True)
class _Event:
    """One line of the trace."""

    number: int
    time: float  # When it ended.
    call: str
    path: str | None
    program: _Program
    pid: int | None
    bytes: int = 0
    seconds: float = 0.0
    is_guess: bool = False
    has_failed: bool = False

    def add_bytes(self, count: int) -> None:
        self.bytes += count
        self.program.bytes += count

    def as_json(self) -> dict[str, Any]:
        return {
            "time": round(self.time, 3),
            "call": self.call,
            "path": self.path,
            "program": self.program.name,
            "pid": self.pid,
            "bytes": self.bytes,
            "wait_seconds": round(self.seconds, 4),
            "guess": self.is_guess,
            "failed": self.has_failed,
        }


class Call(Demand):
    """A request of the kernel's, or a command, while it is being answered."""

    bytes = 0
    event: _Event | None = None

    def __init__(self) -> None:
        self.started = time.monotonic()
        self._token = current_demand.set(self)

    def add_bytes(self, count: int) -> None:
        if self.event:
            self.event.add_bytes(count)
        else:
            self.bytes += count

    def end(self) -> bool:
        """Returns whether it belongs in the trace."""
        current_demand.reset(self._token)
        return self.has_waited or time.monotonic() - self.started > _SLOW_SECONDS


class Trace:
    """Keeps the latest events and the sums. Whoever follows it asks for what is new."""

    def __init__(self, guesses: Guesses) -> None:
        self._guesses = guesses
        guesses.on_arrival = self._note_guess
        self._id = f"{os.getpid()}-{time.time_ns()}"  # Another daemon's numbers start again.
        self._waits: deque[_Event] = deque(maxlen=_KEPT)
        self._guessed: deque[_Event] = deque(maxlen=_KEPT)
        self._count = self._told = 0
        self._programs: LRUCache[str | None, _Program] = LRUCache(_MOST_PROGRAMS)
        self._waiting = _Waiting()
        # Guesses are paid for by waits, so they are put down to whoever has waited last.
        self._own = self._program("fsmount"), os.getpid()
        self._latest: tuple[_Program, int | None] = self._own
        self._next_line_at = 0.0
        self._unlogged = self._logged = 0
        self.shown_path: Callable[[str], str] = str  # For a kind that has a better name for some.

    def note_call(self, call: Call, name: str, path: str, thread: int) -> None:
        """Takes a request of the kernel's before it is answered, while its caller still exists."""
        program, pid = _process_of(thread)
        asker = self._program(program), pid
        if call.has_waited:
            self._latest = asker
        event = self._add_wait(call, name, self.shown_path(path), *asker)
        is_long = time.monotonic() - call.started >= _LONG_SECONDS
        if is_long and not call.has_failed:  # A failure has a line of its own.
            self._log(event)

    @contextmanager
    def command(self, name: str, path: str = "") -> Iterator[None]:
        """Traces what the block fetches as one call of our own."""
        call, self._latest = Call(), self._own
        try:
            yield
        except Exception:
            call.has_failed = True
            raise
        finally:
            call.end()
            if call.has_waited:
                self._add_wait(call, name, path, *self._own)

    def _program(self, name: str | None) -> _Program:
        if name not in self._programs:
            self._programs[name] = _Program(name)
        return self._programs[name]

    def _add_wait(
        self, call: Call, name: str, path: str, program: _Program, pid: int | None
    ) -> _Event:
        now = time.monotonic()
        seconds = now - call.started
        self._waiting.add(call.started, now)
        program.waiting.add(call.started, now)
        event = call.event = self._event(self._waits, name, path, program, pid, seconds)
        event.add_bytes(call.bytes)
        event.is_guess |= call.is_guess
        event.has_failed |= call.has_failed
        return event

    def _note_guess(self, path: str | None, size: int) -> None:
        event = self._event(self._guessed, "guess", path, *self._latest, 0.0)
        event.is_guess = True
        event.add_bytes(size)

    def _event(
        self,
        events: deque[_Event],
        call: str,
        path: str | None,
        program: _Program,
        pid: int | None,
        seconds: float,
    ) -> _Event:
        """Returns a new event, or the last one if this is more of the same.

        One call of read() is several requests at once, and a large file is several guesses.
        """
        now, last = time.time(), events[-1] if events else None
        path = path if path is None else path.lstrip("/") or "."
        if (
            last
            and (last.path, last.pid, last.call) == (path, pid, call)
            and last.number > self._told
            and now - seconds < last.time + _GAP_SECONDS
        ):
            last.seconds = seconds and max(seconds, last.seconds + now - last.time)
            last.time = now
            return last
        self._count += 1
        program.fetches += 1
        events.append(_Event(self._count, now, call, path, program, pid, 0, seconds))
        return events[-1]

    def _log(self, event: _Event) -> None:
        if (now := time.monotonic()) < self._next_line_at:
            self._unlogged += event.number != self._logged
            return
        more = f"; {self._unlogged} other long waits were not logged" * bool(self._unlogged)
        who = f"{event.program.name} (pid {event.pid})" if event.pid else "a program"
        what = f"{event.call} {event.path}, {format_size(event.bytes)}"
        log.info("%s waited %.1f s: %s%s", who, event.seconds, what, more)
        self._next_line_at, self._unlogged, self._logged = now + _LONG_SECONDS, 0, event.number

    def page(self, trace_id: str | None, after: int) -> dict[str, Any]:
        """Returns the first events that follow the number `after` of an earlier page."""
        after = after if trace_id == self._id else 0
        newest_first = (
            list(takewhile(lambda event: event.number > after, reversed(events)))
            for events in (self._waits, self._guessed)
        )
        merged = heapq.merge(*map(reversed, newest_first), key=attrgetter("number"))
        events = list(islice(merged, _PAGE))
        last = events[-1].number if events else self._count
        self._told = max(self._told, last)
        return {
            "id": self._id,
            "events": [event.as_json() for event in events],
            "dropped": last - after - len(events),
            "last": last,
            "newest": self._count,
        }

    def status(self) -> dict[str, Any]:
        programs = [each for each in self._programs.values() if each.fetches]
        guesses = self._guesses
        return {
            "waited_seconds": round(self._waiting.seconds, 3),
            "guesses": {"fetched": guesses.fetched, "bytes": guesses.bytes, "used": guesses.used},
            "programs": [
                {
                    "program": each.name,
                    "fetches": each.fetches,
                    "bytes": each.bytes,
                    "waited_seconds": round(each.waiting.seconds, 3),
                }
                for each in heapq.nlargest(_SHOWN_PROGRAMS, programs, key=attrgetter("bytes"))
            ],
        }


def _process_of(thread: int) -> tuple[str | None, int | None]:
    """Returns the name and the id of a thread's process, unless that is hidden from us.

    These two files take none of the locks that a process may hold while it waits for us.
    """
    try:
        pid = int(re.findall(rb"\nTgid:\s*(\d+)", Path(f"/proc/{thread}/status").read_bytes())[0])
        return os.fsdecode(Path(f"/proc/{pid}/comm").read_bytes()[:-1]), pid
    except (OSError, IndexError):
        return None, None
