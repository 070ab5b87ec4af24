"""The one retry rule: keep trying what may pass until the timeout goes by without progress."""

import random
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import trio

from cas.errors import CasError, CorruptError, TimedOutError, UnavailableError, combined, ungrouped
from cas.util.threads import run_blocking

T = TypeVar("T")

_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 2.0
_CORRUPT_ATTEMPTS = 2  # Once may be the network; twice is the origin's copy.
_OUTAGE_SECONDS = 1.5  # Of failing, after which whoever has an alternative is told.

_on_outage: ContextVar[Callable[[CasError], None]] = ContextVar("on_outage", default=lambda _: None)


class StallTimer:
    """Cancels its scope once `seconds` have gone by without progress."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.scope = trio.CancelScope()
        self._furthest: dict[str, int] = {}
        self._position = 0
        self.extend()

    def extend(self) -> None:
        """There has been progress."""
        self.expect_within(self.seconds)

    def expect_within(self, seconds: float) -> None:
        """Starts the wait anew, with only so long for the next progress."""
        self.progressed_at, self.allowed = trio.current_time(), seconds
        self.scope.deadline = self.progressed_at + seconds

    def reached(self, position: int, server: str = "") -> bool:
        """True for progress, which is to get further with `server` than any attempt did before.

        Moving the same bytes again keeps the attempt alive, but earns nothing if it fails.
        """
        if position <= self._furthest.get(server, -1):
            self.scope.deadline = trio.current_time() + self.seconds
            return False
        self._furthest[server] = position
        self.extend()
        return True

    def advance(self, count: int) -> bool:
        """As `reached`, for an attempt that starts from nothing and has moved `count` more."""
        self._position += count
        return self.reached(self._position)

    def end_attempt(self) -> None:
        self._position = 0
        self.scope.deadline = self.progressed_at + self.allowed


@contextmanager
def stall_limit(seconds: float, name: str) -> Iterator[StallTimer]:
    """Fail one attempt, so that another can be made, once it has been stuck for `seconds`."""
    timer = StallTimer(seconds)
    with timer.scope:
        yield timer
    if timer.scope.cancelled_caught:
        raise UnavailableError(f"{name} did not answer")


@contextmanager
def on_outage(notify: Callable[[CasError], None]) -> Iterator[None]:
    """Calls `notify` whenever something in the block has been retrying for a while."""
    token = _on_outage.set(notify)
    try:
        yield
    finally:
        _on_outage.reset(token)


def outage_listener() -> Callable[[CasError], None]:
    """Returns whoever is told of this task's outages, for work that another task does for it."""
    return _on_outage.get()


def report_outage(error: CasError) -> None:
    """For a wait that is not a retry."""
    _on_outage.get()(error)


async def retrying(
    attempt: Callable[[StallTimer], Awaitable[T]],
    timeout: float,
    name: str,
    timer: StallTimer | None = None,
) -> T:
    """Repeat `attempt` until it succeeds, fails for good, or makes no progress for `timeout`."""
    timer, cause, notify = timer or StallTimer(timeout), f"{name} did not answer", _on_outage.get()
    pause, corrupt_attempts = _FIRST_PAUSE, 0

    def pass_on(error: CasError) -> None:
        nonlocal cause
        cause = str(error)  # Or a loop within the attempt would time out with it unsaid.
        notify(error)

    with timer.scope, on_outage(pass_on):
        while True:
            before = timer.progressed_at
            try:
                return await attempt(timer)
            except (CorruptError, UnavailableError) as error:
                corrupt_attempts += isinstance(error, CorruptError)
                if corrupt_attempts == _CORRUPT_ATTEMPTS:
                    raise
                cause = str(error)
                pause = _FIRST_PAUSE if timer.progressed_at > before else pause
                seconds = max(getattr(error, "retry_after", 0), random.uniform(pause / 2, pause))
                if trio.current_time() + seconds > timer.progressed_at + _OUTAGE_SECONDS:
                    notify(error)
            timer.end_attempt()
            await trio.sleep(seconds)
            pause = min(2 * pause, _LONGEST_PAUSE)
    raise TimedOutError(_gave_up(cause, timer.allowed))


@contextmanager
def disk_limit(timeout: float, path: object) -> Iterator[StallTimer]:
    """For work on a user's path, which may be on a filesystem that has stopped answering.

    That is no outage: to look for a last known revision would be to wait for the path again.
    """
    timer = StallTimer(timeout)
    with timer.scope:
        yield timer
    if timer.scope.cancelled_caught:
        raise CasError(_gave_up(f"{path} did not answer", timeout))


async def on_disk(function: Callable[[], T], timeout: float, path: object) -> T:
    """A brief call on a user's path."""
    with disk_limit(timeout, path):
        return await run_blocking(function, abandon=True)


def _gave_up(cause: str, timeout: float) -> str:
    return f"{cause} (gave up after {timeout:g} s without progress)"


async def first_success(
    alternatives: Sequence[Callable[[], Awaitable[T]]],
    wait_until_overdue: Callable[[], Awaitable[object]] = trio.sleep_forever,
    on_passed_over: Callable[[CasError], None] = lambda _: None,
) -> T:
    """Each starts once the one before has failed, has an outage or is overdue. That one goes on."""
    if len(alternatives) == 1:
        return await alternatives[0]()
    results: list[T] = []
    failures: dict[int, CasError] = {}
    outages: dict[int, CasError] = {}

    async def run(number: int, head_start: trio.CancelScope) -> None:
        def note(error: CasError, into: dict[int, CasError] = outages) -> None:
            into[number] = error
            head_start.cancel()
            if outages and len(outages | failures) == len(alternatives):
                notify(next(iter(outages.values())))

        notify = _on_outage.get()
        try:
            with on_outage(note):
                results.append(await alternatives[number]())
            nursery.cancel_scope.cancel()
        except CasError as error:
            note(error, failures)

    with ungrouped():
        async with trio.open_nursery() as nursery:
            for number in range(len(alternatives)):
                with trio.CancelScope() as head_start:
                    nursery.start_soon(run, number, head_start)
                    if number < len(alternatives) - 1:
                        await wait_until_overdue()
    if not results:
        raise combined([failures[number] for number in sorted(failures)])
    for error in (outages | failures).values():
        on_passed_over(error)
    return results[0]
