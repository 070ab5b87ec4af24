"""Takes a writer's next request without a turn of the event loop.

Making a file takes about nine requests, one after another, and pyfuse3 lets the loop turn several
times for each: more work than answering them. It reaches trio through one global, which its own
asyncio support replaces, and so does this.
"""

import select
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import trio

from fsmount.fs.binding import pyfuse3
from fsmount.fs.busy_polling import BusyPoller

_BURST_SECONDS = 0.002  # Then other tasks have their turn.


class _Waiter:
    """Waits until a request can be read at once, as pyfuse3's read would block the loop."""

    def __init__(self, session: int, poller: BusyPoller) -> None:
        self._poller = poller
        self._device = select.poll()
        self._device.register(session, select.POLLIN)
        self._lock = trio.Lock()
        self._burst_ends = 0.0

    async def wait_readable(self, session: int) -> None:
        if time.monotonic() < self._burst_ends and self._poller.wait_briefly(self._device):
            return
        self._burst_ends = 0.0
        async with self._lock:
            await trio.lowlevel.wait_readable(session)
            while not self._device.poll(0):  # Another task has taken it.
                await trio.lowlevel.wait_readable(session)
        self._burst_ends = time.monotonic() + _BURST_SECONDS


@contextmanager
def in_bursts(session: int, poller: BusyPoller) -> Iterator[None]:
    lowlevel = vars(trio.lowlevel) | {"wait_readable": _Waiter(session, poller).wait_readable}
    changed = {"Lock": nullcontext, "lowlevel": SimpleNamespace(**lowlevel)}
    vars(pyfuse3)["trio"] = SimpleNamespace(**vars(trio) | changed)
    try:
        yield
    finally:
        vars(pyfuse3)["trio"] = trio
