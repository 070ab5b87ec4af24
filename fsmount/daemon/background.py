"""Puts the daemon in the background, while its start-up errors still reach the terminal.

The fork comes first, before there is a thread, a gRPC channel or an open cache to inherit.
"""

import os
import signal
import sys
from collections.abc import Callable
from typing import NoReturn

from cas.errors import CasError
from cas.util.linux import signal_when_parent_ends
from fsmount.keeper.link import Link, keeper_command
from fsmount.notice import erase_orphaned_notice

_READY = b"ready"


def start(run: Callable[[Callable[[], None]], int]) -> int:
    """Returns the daemon's pid once it is ready, or exits as the daemon did.

    `run` gets a function to call when ready, and returns an exit status. Ctrl-C either leaves no
    daemon, or comes too late: it is then held back until `allow_interrupts`.
    """
    stopping = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    signal.pthread_sigmask(signal.SIG_BLOCK, stopping)
    reading, writing = os.pipe()
    pid = os.fork()
    if pid == 0:
        # SIGINT stays held, for fusermount3 too, which must not be cut short. SIGTERM follows it.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, stopping[1:])
        os.close(reading)
        _be_daemon(run, writing)
    os.close(writing)
    received = set[int]()

    def pass_on(number: int, _frame: object) -> None:
        """A request to stop may be sent to us alone."""
        received.add(number)
        if number == signal.SIGINT:
            os.kill(pid, number)
        os.kill(pid, signal.SIGTERM)

    previous = [signal.signal(each, pass_on) for each in stopping]
    signal.pthread_sigmask(signal.SIG_UNBLOCK, stopping)
    with open(reading, "rb") as pipe:
        answer = pipe.read(len(_READY))
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # It runs the handlers that are due.
    for each, handler in zip(stopping, previous, strict=True):
        signal.signal(each, handler)
    if answer == _READY and not received:
        return pid
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    if status < 0:
        erase_orphaned_notice()
    if signal.SIGINT in received:
        raise KeyboardInterrupt
    if status <= 0:
        raise CasError(f"the daemon ended before the mount was ready ({signal.strsignal(-status)})")
    sys.exit(status)


def start_under_keeper(run: Callable[[Link], int]) -> NoReturn:
    """Runs the daemon as a child, and becomes its keeper, which lasts as long as the mount."""
    stopping = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    signal.pthread_sigmask(signal.SIG_BLOCK, stopping)
    link, theirs = Link.pair()
    if pid := os.fork():
        os.set_inheritable(theirs, True)
        command, environment = keeper_command(theirs, pid)
        os.execve(command[0], command, environment)
    status = 1
    try:
        os.close(theirs)
        signal_when_parent_ends(signal.SIGTERM)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, stopping)
        status = run(link)
    finally:
        sys.stderr.flush()
        os._exit(status)


def allow_interrupts() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])


def _be_daemon(run: Callable[[Callable[[], None]], int], pipe: int) -> NoReturn:
    def let_go() -> None:
        # A caller that captures our output waits for as long as anyone holds it open.
        os.setsid()  # Not before: an automount lets only its own process group mount on it.
        sys.stderr.flush()
        null = os.open(os.devnull, os.O_RDWR)
        for standard in (0, 1, 2):
            os.dup2(null, standard)
        os.close(null)
        os.chdir("/")
        # One that is held back is the caller's to act on, or it could miss it, and report success.
        signal.sigtimedwait([signal.SIGINT], 0)
        allow_interrupts()
        os.write(pipe, _READY)
        os.close(pipe)

    status = 1
    try:
        status = run(let_go)
    finally:
        sys.stderr.flush()
        os._exit(status)
