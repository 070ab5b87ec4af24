"""Keeps the daemon awake between the requests of a busy reader.

Waking a sleeping processor costs more than answering most requests, above all in a virtual
machine. So after an answer, the event loop looks for the next request briefly before it sleeps.
"""

import math
import os
import select
import time

import trio

_AWAKE_SECONDS = 0.001
_REST_SECONDS = 0.1


class BusyPoller(trio.abc.Instrument):
    """Spins on the watched descriptors for a moment before the event loop sleeps."""

    def __init__(self) -> None:
        self._watched = select.poll()
        self._until = 0.0
        self.rests_until = 0.0 if len(os.sched_getaffinity(0)) > 1 else math.inf

    def watch(self, descriptor: int) -> None:
        self._watched.register(descriptor, select.POLLIN)

    def forget(self, descriptor: int) -> None:
        self._watched.unregister(descriptor)

    def expect_more(self) -> None:
        if (now := time.monotonic()) >= self.rests_until:
            self._until = now + _AWAKE_SECONDS

    def rest(self) -> None:
        """For when the event loop has other callers, whom spinning would only hold up."""
        self.rests_until = max(self.rests_until, time.monotonic() + _REST_SECONDS)

    def before_io_wait(self, timeout: float) -> None:
        if timeout > _AWAKE_SECONDS:
            while time.monotonic() < self._until and not self._watched.poll(0):
                os.sched_yield()
