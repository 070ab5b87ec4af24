"""The directory that every git command passes through as it starts.

It is on the way to a file that git's settings include. git reads them before it reads the index.
"""

from collections.abc import Awaitable, Callable

from cas.tree import Listing
from fsmount.edits.lower import Watched


class StartDirectory(Watched):
    """It is empty. A thread goes on once each of `listeners` has been told of it, and returned."""

    may_be_guessed = caches_absence = False
    is_read_only = True
    identity = b"start"

    def __init__(self) -> None:
        self.listeners: list[Callable[[int], Awaitable[None]]] = []

    async def list(self) -> Listing:
        return Listing(())

    async def note_use(self, caller: int) -> None:
        for listener in self.listeners:
            await listener(caller)
