"""Keeps requests and a change of the tree beneath out of each other's way."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

_POLL_SECONDS = 0.002


class RefreshLock:
    """A request waits while there is a `released` to wait for, and counts itself in `requests`."""

    def __init__(self) -> None:
        self.requests = 0
        self.released: trio.Event | None = None

    @asynccontextmanager
    async def exclusive(self) -> AsyncIterator[None]:
        """For one task at a time. It waits for a lull, so a slow request holds up no other."""
        while self.requests:  # noqa: ASYNC110  An event would cost every request.
            await trio.sleep(_POLL_SECONDS)
        self.released = released = trio.Event()
        try:
            yield
        finally:
            self.released = None
            released.set()
