"""Lets go of a program that is told to stop while it waits for us.

Once a request has reached the daemon, the kernel makes its caller wait for the answer, whatever
signal comes. It sends an interrupt, but pyfuse3 drops those, and they also come for signals that a
program does not expect to fail a read. So this looks at what is pending for each slow caller.
"""

import re
import signal
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import trio

_POLL_SECONDS = 0.25
# A handler cannot run until the call ends, and neither can we see SA_RESTART nor have a call
# restarted. So a handled signal waits, as on a disk. But Ctrl-C must not wait for a dead origin.
_HANDLED_SIGINT_SECONDS = 5.0


def _mask(*numbers: int) -> int:
    return sum(1 << number - 1 for number in numbers)


_SIGINT = _mask(signal.SIGINT)
_IGNORED_BY_DEFAULT = _mask(signal.SIGCHLD, signal.SIGCONT, signal.SIGURG, signal.SIGWINCH)
_SUSPENDING = _mask(signal.SIGSTOP, signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU)


class _Pending(NamedTuple):
    """What a thread will meet once its call has ended."""

    is_fatal: bool = False
    has_sigint: bool = False


class Interrupts:
    """Cancels the requests of programs that a signal is ending."""

    def __init__(self) -> None:
        self.waiting: dict[trio.CancelScope, int] = {}  # Each request's scope, and its caller.
        self._has_work = trio.Event()
        # By thread, since one call can be several requests.
        self._sigint_since: dict[int, float] = {}

    def add(self, scope: trio.CancelScope, caller: int) -> None:
        self.waiting[scope] = caller
        self._has_work.set()

    async def run(self) -> None:
        while True:
            await self._has_work.wait()
            await trio.sleep(_POLL_SECONDS)
            stopping = set(filter(self._must_go, {*self.waiting.values(), *self._sigint_since}))
            for scope, caller in self.waiting.items():
                if caller in stopping:
                    scope.cancel()
            if not self.waiting and not self._sigint_since:
                self._has_work = trio.Event()

    def _must_go(self, thread: int) -> bool:
        pending, now = _pending_for(thread), trio.current_time()
        since = self._sigint_since.pop(thread, now)
        if pending.has_sigint and thread in self.waiting.values():
            self._sigint_since[thread] = since
        return pending.is_fatal or (pending.has_sigint and now - since >= _HANDLED_SIGINT_SECONDS)


def _pending_for(thread: int) -> _Pending:
    with suppress(OSError, KeyError):  # It has gone, or is hidden from us.
        status = _status(thread)
        own, shared, blocked, ignored, handled = (
            int(status[name], 16)
            for name in (b"SigPnd", b"ShdPnd", b"SigBlk", b"SigIgn", b"SigCgt")
        )
        due = (own | shared) & ~blocked & ~ignored
        is_fatal = bool(due & ~handled & ~_IGNORED_BY_DEFAULT & ~_SUSPENDING)
        if due & ~own & _SIGINT and (main := int(status[b"Tgid"])) != thread:
            # What is sent to a process goes to its main thread, unless that blocks it.
            due &= int(_status(main)[b"SigBlk"], 16)
        return _Pending(is_fatal, bool(due & _SIGINT))
    return _Pending()


def _status(thread: int) -> dict[bytes, bytes]:
    return dict(re.findall(rb"(?m)^(\w+):\s*(\w+)$", Path(f"/proc/{thread}/status").read_bytes()))
