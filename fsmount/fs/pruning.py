"""Asks the kernel to forget inodes that are not in use, as it does by itself when short of memory.

Each inode that the kernel holds takes memory here too, and the kernel does not know of that.
"""

import logging
import math
import random
from collections.abc import Iterator
from itertools import islice
from typing import Protocol

import trio

from cas.errors import CasError
from fsmount.fs.pages.channel import PageChannel

log = logging.getLogger(__name__)

_SHARE_PER_ROUND = 10  # A tenth of the limit.
_SHARE_SPARED = 4  # The newest quarter, as a reader may be about to use what it has just listed.
_RUN = 1024  # Neighbours go together, since one listing brings them all back.
_SETTLE_SECONDS = 0.05
_FIRST_PAUSE_SECONDS = 1.0


class Held(Protocol):
    """An inode that the kernel may hold."""

    number: int
    lookups: int

    @property
    def parent(self) -> "Held | None": ...

    @property
    def is_in_kernel(self) -> bool:
        """Whether the kernel may have its content too."""


class HeldTable(Protocol):
    """The inodes of a mount, oldest first."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Held]: ...

    def __contains__(self, number: int, /) -> bool: ...


class Pruner:
    """Keeps the number of inodes near a limit, as far as they are not in use."""

    def __init__(self, channel: PageChannel) -> None:
        self._channel = channel
        self._threshold = 0
        self._is_due = trio.Event()

    def note_count(self, inodes: int) -> None:
        if inodes > self._threshold:
            self._is_due.set()

    async def run(self, table: HeldTable, limit: int) -> None:
        self._threshold, stuck, pause = limit, 0, _FIRST_PAUSE_SECONDS
        while True:
            # What stayed may have been in use only for a moment, or the kernel may have been slow.
            with trio.move_on_after(pause if stuck else math.inf) as waiting:
                await self._is_due.wait()
            if waiting.cancelled_caught:
                pause *= 2  # Without a bound, as an older kernel never forgets.
            stuck = 0
            if len(table) > limit:
                try:
                    stuck = await self._prune(table, limit)
                except CasError as error:
                    log.warning("cannot free memory: %s", error)
            pause = pause if stuck else _FIRST_PAUSE_SECONDS
            # What cannot be pruned must not be gone through again for each new inode.
            self._threshold = limit + stuck + stuck // _SHARE_SPARED
            self._is_due = trio.Event()
            self.note_count(len(table))

    async def _prune(self, table: HeldTable, limit: int) -> int:
        """Returns how many too many would be left if none had been added meanwhile."""
        excess = len(table) - limit + limit // _SHARE_PER_ROUND
        candidates = list(islice(table, len(table) - limit // _SHARE_SPARED))
        asked: list[tuple[int, int]] = []
        for run in _least_needed(candidates):
            # What is in a directory is newer than it, and keeps it.
            await self._channel.prune([each.number for each in reversed(run)])
            asked += [(each.number, each.parent.number) for each in run if each.parent]
            if len(asked) >= excess:
                break
        del candidates
        await trio.sleep(_SETTLE_SECONDS)
        parents = [parent for number, parent in asked if number not in table]
        # With its listing cached, a directory's entries would come back one request at a time.
        await self._channel.forget_pages([each for each in set(parents) if each in table])
        return max(0, excess - len(parents))


def _least_needed(candidates: list[Held]) -> Iterator[list[Held]]:
    """Files that were only listed come before those that were read.

    Otherwise the order is random. Oldest first would leave a second walk nothing of the first.
    """
    starts = list(range(0, len(candidates), _RUN))
    random.shuffle(starts)
    for was_read in False, True:
        for start in starts:
            run = candidates[start : start + _RUN]
            if run := [each for each in run if each.is_in_kernel == was_read and each.lookups]:
                yield run
