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
_BURST_SPIN_SECONDS = 0.0002
_CROWDED_SECONDS = 0.001  # A yield that takes this long has let another program run.
_PAUSE_MS = 1


def _spin(watched: select.poll, until: float) -> bool:
    """Returns whether a descriptor became readable in time."""
    while time.monotonic() < until:
        if watched.poll(0):
            return True
        os.sched_yield()
    return False


class BusyPoller(trio.abc.Instrument):
    """Spins on the watched descriptors for a moment before the event loop sleeps."""

    def __init__(self) -> None:
        self._watched = select.poll()
        self._until = 0.0
        self._rests_until = 0.0 if len(os.sched_getaffinity(0)) > 1 else math.inf
        self._crowded_until = self._rests_until

    def watch(self, descriptor: int) -> None:
        self._watched.register(descriptor, select.POLLIN)

    def forget(self, descriptor: int) -> None:
        self._watched.unregister(descriptor)

    def expect_more(self) -> None:
        if (now := time.monotonic()) >= self._rests_until:
            self._until = now + _AWAKE_SECONDS

    def rest(self) -> None:
        """Stops spinning for a while, as the event loop has other callers whom it would hold up."""
        self._rests_until = max(self._rests_until, time.monotonic() + _REST_SECONDS)

    def before_io_wait(self, timeout: float) -> None:
        if timeout > _AWAKE_SECONDS:
            _spin(self._watched, self._until)

    def wait_briefly(self, device: select.poll) -> bool:
        """Holds the event loop for a writer's next request, and returns whether that has come."""
        if (now := time.monotonic()) < self._rests_until < math.inf:
            return bool(device.poll(0))
        if now >= self._crowded_until:  # Spinning pays only if the writer has its own processor.
            if _spin(device, now + _BURST_SPIN_SECONDS):
                return True
            if time.monotonic() - now > _CROWDED_SECONDS:
                self._crowded_until = now + _REST_SECONDS
        return bool(device.poll(_PAUSE_MS))
