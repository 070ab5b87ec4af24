"""Lets go of a program that is told to stop while it waits for us.

Once a request has reached the daemon, the kernel makes its caller wait for the answer, whatever
signal comes. It sends an interrupt, but pyfuse3 drops those, and they also come for signals that a
program does not expect to fail a read. So this looks at what is pending for each slow caller.
"""

import re
import signal
from pathlib import Path

import trio

_POLL_SECONDS = 0.25
_STOPPING = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGKILL, signal.SIGTERM)
_STOPPING_MASK = sum(1 << number - 1 for number in _STOPPING)


class Interrupts:
    def __init__(self) -> None:
        self.waiting: dict[trio.CancelScope, int] = {}  # Each request's scope, and its caller.
        self._has_work = trio.Event()

    def add(self, scope: trio.CancelScope, caller: int) -> None:
        self.waiting[scope] = caller
        self._has_work.set()

    async def run(self) -> None:
        while True:
            await self._has_work.wait()
            await trio.sleep(_POLL_SECONDS)
            if not self.waiting:
                self._has_work = trio.Event()
            stopping = set(filter(_is_told_to_stop, set(self.waiting.values())))
            for scope, caller in self.waiting.items():
                if caller in stopping:
                    scope.cancel()


def _is_told_to_stop(thread: int) -> bool:
    try:
        status = Path(f"/proc/{thread}/status").read_bytes()
    except OSError:
        return False
    masks = {
        name: int(mask, 16) for name, mask in re.findall(rb"(?m)^(S..Pnd|SigBlk):\s*(\w+)", status)
    }
    pending = masks.get(b"SigPnd", 0) | masks.get(b"ShdPnd", 0)
    return bool(pending & ~masks.get(b"SigBlk", 0) & _STOPPING_MASK)
