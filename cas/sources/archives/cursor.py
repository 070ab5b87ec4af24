"""A pass over content that can only be read from the front, which waits between its readers."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress

import trio

from cas.clients.http.files import Work
from cas.errors import UnavailableError
from cas.util.threads import ThreadedChunks

Pass = Callable[[Work[None]], Awaitable[None]]  # Gives the content to work in a thread.

_IDLE_SECONDS = 300.0  # It holds a connection, a thread and a decompressor.


class Cursor:
    """Reads forward only, for one reader at a time. `position` is the first byte that it has."""

    def __init__(self, run: Pass, position: int, nursery: trio.Nursery) -> None:
        self.position = position
        self._chunk = b""
        self._is_open = True
        self._send, self._receive = trio.open_memory_channel[bytes | Exception](0)
        self._scope = trio.CancelScope()
        nursery.start_soon(self._run, run)

    def reaches(self, position: int) -> bool:
        return self.position <= position and self._is_open

    async def read(self, position: int, most: int, on_progress: Callable[[int], None]) -> bytes:
        """Up to `most` bytes from `position` on, or none at the end."""
        while position >= self.position + len(self._chunk):
            self._scope.deadline = trio.current_time() + _IDLE_SECONDS
            try:
                item = await self._receive.receive()
            except (trio.EndOfChannel, trio.ClosedResourceError):
                item = UnavailableError("the pass over the archive has ended")
            if not isinstance(item, bytes):
                self.close()
                raise item
            if not item:
                self.close()
                return b""
            self.position += len(self._chunk)
            self._chunk = item
            on_progress(len(item))
        start = position - self.position
        return self._chunk[start : start + most]

    def close(self) -> None:
        self._is_open = False
        self._scope.cancel()

    async def _run(self, run: Pass) -> None:
        with self._scope, self._send, self._receive:
            try:
                await run(self._hand_over)
                await self._send.send(b"")
            except Exception as error:
                await self._send.send(error)
        self._is_open = False

    def _hand_over(self, chunks: Iterator[bytes]) -> None:
        with suppress(trio.BrokenResourceError, trio.ClosedResourceError):
            for chunk in ThreadedChunks(chunks).gathered():
                trio.from_thread.run(self._send.send, chunk)
