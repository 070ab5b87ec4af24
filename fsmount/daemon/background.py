"""Puts the daemon in the background, while its start-up errors still reach the terminal.

The fork comes first, before there is a thread, a gRPC channel or an open cache to inherit.
"""

import os
import signal
import sys
from collections.abc import Callable
from typing import NoReturn

from cas.errors import CasError

_READY = b"ready"


def start(run: Callable[[Callable[[], None]], int]) -> int:
    """Returns the daemon's pid once it is ready, or exits as the daemon did.

    `run` gets a function to call when ready, and returns an exit status.
    """
    reading, writing = os.pipe()
    pid = os.fork()
    if pid == 0:
        os.close(reading)
        _be_daemon(run, writing)
    os.close(writing)

    # A request to stop may be sent to us alone.
    stopping = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    previous = [signal.signal(each, lambda *_: os.kill(pid, signal.SIGTERM)) for each in stopping]
    with open(reading, "rb") as pipe:
        answer = pipe.read(len(_READY))
    for each, handler in zip(stopping, previous, strict=True):
        signal.signal(each, handler)
    if answer == _READY:
        return pid
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    if status <= 0:
        raise CasError(f"the daemon ended before the mount was ready ({signal.strsignal(-status)})")
    sys.exit(status)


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
        os.write(pipe, _READY)
        os.close(pipe)

    status = 1
    try:
        status = run(let_go)
    finally:
        sys.stderr.flush()
        os._exit(status)
