"""What each request passes through after a restart, until nothing inherited is left to find."""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING

import trio

from cas.errors import CasError
from fsmount.fs.binding import pyfuse3
from fsmount.fs.handover.inheritance import Request
from fsmount.fs.handover.journal import Journal
from fsmount.fs.restoring.earlier import GoneError
from fsmount.fs.restoring.restoration import Restoration
from fsmount.fs.restoring.suspects import Suspects

if TYPE_CHECKING:
    from fsmount.fs.filesystem import Filesystem

_LOOK_INSIDE = "lookup", "readdir"
_CHECK_SECONDS = 60.0


class Gate:
    """Holds a request until its inode is bound, and refuses one that kills daemons."""

    def __init__(
        self,
        restoration: Restoration,
        filesystem: "Filesystem",
        journal: Journal,
        suspects: dict[Request, int],
    ) -> None:
        self._restoration = restoration
        self._filesystem = filesystem
        self._suspects = Suspects(journal, suspects)
        filesystem.gate = self._passing

    async def run(self) -> None:
        await self._filesystem.initialised.wait()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._restoration.run)
            nursery.start_soon(self._suspects.run)
        while not self._restoration.is_complete:  # noqa: ASYNC110  The kernel may yet forget them.
            await trio.sleep(_CHECK_SECONDS)
        self._filesystem.gate = None

    @asynccontextmanager
    async def _passing(self, handler: str, number: int, argument: object) -> AsyncIterator[None]:
        request = handler, number, argument if isinstance(argument, bytes | int) else None
        with self._suspects.watching(request):
            try:
                await self._restoration.prepare(number)
            except GoneError as error:
                self._filesystem.failures.report("use", self._filesystem.inodes.get(number), error)
                raise pyfuse3.FUSEError(errno.ESTALE) from None
            if handler in _LOOK_INSIDE:
                await self._restoration.enter(number)
            else:
                with suppress(CasError):  # A top has its own times, but can do without them.
                    await self._restoration.enter(number, only_top=True)
            yield
