"""Keeps requests and a change of the tree beneath out of each other's way."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import trio

from fsmount.fs.pages.channel import PageChannel

_POLL_SECONDS = 0.002


class Gate:
    """Requests count themselves `inside`, and wait while there is a `reopened` to wait for."""

    def __init__(self) -> None:
        self.inside = 0
        self.reopened: trio.Event | None = None
        # Names, with their directories, for which the kernel may still have an earlier answer.
        self.stale: set[tuple[int, bytes]] = set()

    @asynccontextmanager
    async def closed(self) -> AsyncIterator[None]:
        """For one task at a time. It closes once empty, so a slow request holds up no other."""
        while self.inside:  # noqa: ASYNC110  An event would cost every request.
            await trio.sleep(_POLL_SECONDS)
        self.reopened = reopened = trio.Event()
        try:
            yield
        finally:
            self.reopened = None
            reopened.set()

    async def forget_names(self, channel: PageChannel, names: Sequence[tuple[int, bytes]]) -> None:
        """Not while closed: the kernel waits for the requests in those directories."""
        self.stale.update(names)
        await channel.forget_names(names)
        self.stale.difference_update(names)
