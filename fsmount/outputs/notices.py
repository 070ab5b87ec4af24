"""Tells the kernel of changes that did not pass through it."""

import trio

from fsmount.edits.inodes import Inode
from fsmount.edits.operations import LayerOperations


class Notices:
    """Gathers them, so that calls which come together share one exchange with the kernel."""

    def __init__(self, operations: LayerOperations) -> None:
        self._operations = operations
        self._names: set[tuple[int, bytes]] = set()
        self._listings: set[int] = set()
        self._times: set[int] = set()
        self._sending = trio.Lock()

    def __len__(self) -> int:
        return len(self._names)

    def note(self, directory: Inode, name: bytes, *, was_known: bool = False) -> None:
        """`name` has come or gone. `was_known` says that the kernel has the entry that it meant."""
        if was_known or self._operations.caches_absence(directory):
            self._names.add((directory.number, name))
        if directory.names is not None:
            self._listings.add(directory.number)
        elif directory.lookups:
            self._times.add(directory.number)

    async def send(self) -> None:
        """Afterwards, every lookup and listing shows what has been noted."""
        if self._names or self._listings or self._sending.locked():
            async with self._sending:
                names, listings = list(self._names), list(self._listings)
                self._names, self._listings = set(), set()
                await self._operations.forget_names(names)
                await self._operations.pages.forget_pages(listings)

    async def send_all(self) -> None:
        """With the times of directories, which can wait for the end of a build."""
        await self.send()
        async with self._sending:
            times, self._times = list(self._times), set()
            await self._operations.pages.forget_attributes(times)
