"""Retries with backoff and jitter, for as long as a transfer has not been stuck too long."""

import random
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import trio

from cas.errors import CorruptError, TimedOutError, UnavailableError

T = TypeVar("T")

_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 2.0
_CORRUPT_ATTEMPTS = 2  # Once may be the network; twice is the origin's copy.

# At start-up someone is waiting at a terminal, and a wrong address is likelier than an outage.
START_UP_ATTEMPTS = 6


class StallTimer:
    """A deadline that moves whenever there is progress."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.scope = trio.CancelScope(deadline=trio.current_time() + seconds)

    def extend(self) -> None:
        self.scope.deadline = trio.current_time() + self.seconds


@contextmanager
def stall_limit(seconds: float, name: str) -> Iterator[StallTimer]:
    """Fail one attempt, so that another can be made, once it has been stuck for `seconds`."""
    timer = StallTimer(seconds)
    with timer.scope:
        yield timer
    if timer.scope.cancelled_caught:
        raise UnavailableError(f"{name} did not answer")


async def retrying(
    attempt: Callable[[StallTimer], Awaitable[T]],
    timeout: float,
    name: str,
    max_attempts: int | None = None,
) -> T:
    """Repeat `attempt` until it succeeds, fails for good, or makes no progress for `timeout`."""
    timer = StallTimer(timeout)
    cause = f"{name} did not answer"
    pause = _FIRST_PAUSE
    attempts = corrupt_attempts = 0
    with timer.scope:
        while True:
            deadline_before = timer.scope.deadline
            attempts += 1
            try:
                return await attempt(timer)
            except CorruptError as error:
                corrupt_attempts += 1
                if corrupt_attempts == _CORRUPT_ATTEMPTS:
                    raise
                cause, asked_pause = str(error), 0.0
            except UnavailableError as error:
                if attempts == max_attempts:
                    raise
                cause, asked_pause = str(error), error.retry_after
            if timer.scope.deadline > deadline_before:
                pause = _FIRST_PAUSE
            await trio.sleep(max(asked_pause, random.uniform(pause / 2, pause)))
            pause = min(2 * pause, _LONGEST_PAUSE)
    raise TimedOutError(f"{cause} (gave up after {timeout:g} s without progress)")
