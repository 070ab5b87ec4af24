"""The steps from the laziest fetch down to a whole clone, and when to take the next.

Servers lack features, or offer ones that they cannot combine, and each has its own words for
that. So what counts is that a fetch keeps failing although the server answers other requests.
"""

from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import trio

from cas.errors import AddressError
from cas.sources.git.failures import DumbServerError, NoShallowError, UnservedError
from cas.sources.git.packets import Progress
from cas.sources.git.transport import Transport

T = TypeVar("T")

_PAUSES = (0.25, 0.5)  # Between three tries.


class Step(NamedTuple):
    """How a fetch is limited: to so many generations, and by a filter of objects."""

    depth: int | None = None
    filter: str | None = None

    @property
    def options(self) -> list[str]:
        depth = [f"--depth={self.depth}"] if self.depth else []
        return [*depth, f"--filter={self.filter}" if self.filter else "--no-filter"]


WHOLE = Step()


async def insisting(
    transport: Transport, request: Callable[[bool], Awaitable[T]], progress: Progress
) -> T:
    """Raises `UnservedError` only if `request` has failed three times while refs could be listed.

    `request` is told whether this is its last try.
    """
    for pause in _PAUSES:
        try:
            return await request(False)
        except (UnservedError, AddressError):
            await transport.check_answers(progress)
        await trio.sleep(pause)
    return await request(True)


async def fetch_step(
    transport: Transport,
    repository: Path,
    options: Sequence[str],
    wanted: Sequence[str],
    progress: Progress,
) -> bool:
    """As `Transport.fetch`, in up to three tries, of which the last does not say what we have.

    That may be the trouble: it makes a request long, it invites deltas against blobs that a filter
    has left out, and JGit 4 leaves out the history behind it.
    """

    async def fetch(is_last: bool) -> bool:
        return await transport.fetch(repository, options, wanted, progress, negotiate=not is_last)

    return await insisting(transport, fetch, progress)


async def fetch_lazily(
    transport: Transport,
    repository: Path,
    laziest: Step,
    wanted: Sequence[str],
    progress: Progress,
    options: Sequence[str] = (),
) -> bool:
    """Fetches by the first step that the server takes, and says whether a filter was applied."""
    steps = list(dict.fromkeys([laziest, Step(laziest.depth), Step(None, laziest.filter), WHOLE]))
    while True:
        step = steps.pop(0)
        try:
            given = [*step.options, *options]
            was_heeded = await fetch_step(transport, repository, given, wanted, progress)
            return was_heeded and bool(step.filter)
        except (UnservedError, NoShallowError) as error:
            if isinstance(error, DumbServerError):  # It would ignore a filter without a word.
                steps = steps[-1:]
            elif isinstance(error, NoShallowError):
                steps = [each for each in steps if not each.depth]
            if not steps:
                raise
