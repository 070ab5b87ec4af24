"""Blocking libraries, kept off the event loop."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Self, TypeVar

import trio

T = TypeVar("T")

_GATHER_BYTES = 1 << 20
_GATHER_SECONDS = 0.1

# Each origin bounds its own requests. Under trio's shared limit, a stalled one would starve all.
_UNSHARED = trio.CapacityLimiter(math.inf)


async def run_blocking(function: Callable[[], T], *, abandon: bool = False) -> T:
    """With `abandon`, cancellation leaves the thread behind: it must end by itself."""
    return await trio.to_thread.run_sync(function, abandon_on_cancel=abandon, limiter=_UNSHARED)


class ThreadedChunks:
    """A blocking iterator as an async one. Its owner must unblock it after a cancellation."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._error: Exception | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if self._error is None and (chunk := await run_blocking(self._gather, abandon=True)):
            return chunk
        raise self._error or StopAsyncIteration

    def _gather(self) -> bytes:
        """Enough to be worth the change of thread, yet soon enough to show progress."""
        pieces, size = [], 0
        deadline = time.monotonic() + _GATHER_SECONDS
        try:
            for piece in self._chunks:
                pieces.append(piece)
                size += len(piece)
                if size >= _GATHER_BYTES or (size and time.monotonic() > deadline):
                    break
        except Exception as error:
            self._error = error  # Raised after the bytes before it, which a resume can keep.
        return b"".join(pieces)
