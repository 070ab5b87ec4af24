"""Blocking libraries, kept off the event loop."""

import math
import threading
import time
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterator
from contextlib import (
    AbstractContextManager,
    ExitStack,
    asynccontextmanager,
    contextmanager,
    suppress,
)
from typing import Self, TypeVar, TypeVarTuple

import trio

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
Take = Callable[[bytes], bool]

_GATHER_BYTES = 1 << 20
_GATHER_SECONDS = 0.1
_CHUNKS_AHEAD = 4

# Each origin bounds its own requests. Under trio's shared limit, a stalled one would starve all.
_UNSHARED = trio.CapacityLimiter(math.inf)


async def run_blocking(function: Callable[[*Ts], T], *arguments: *Ts, abandon: bool = False) -> T:
    """Calls `function` in a thread. With `abandon`, cancellation leaves that to end by itself."""
    return await trio.to_thread.run_sync(
        function, *arguments, abandon_on_cancel=abandon, limiter=_UNSHARED
    )


async def run_to_end(function: Callable[[*Ts], object], *arguments: *Ts) -> None:
    """Calls `function` in a thread, even if the task has been cancelled. It is for cleaning up."""
    with trio.CancelScope(shield=True):
        await run_blocking(function, *arguments)


@asynccontextmanager
async def entered_blocking(manager: AbstractContextManager[T]) -> AsyncIterator[T]:
    """`with`, for a manager that blocks at either end. It is not told of an exception."""
    stack = ExitStack()
    try:
        yield await run_blocking(lambda: stack.enter_context(manager))
    finally:
        await run_to_end(stack.close)


class ThreadedChunks:
    """A blocking iterator as an async one. Its owner must unblock it after a cancellation."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self.blocking = chunks
        self._error: Exception | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if self._error is None and (chunk := await run_blocking(self._gather, abandon=True)):
            return chunk
        raise self._error or StopAsyncIteration

    async def feed(self, take: Take) -> None:
        """All in one thread, while each chunk is still in the processor's cache."""
        taking, has_left = threading.Lock(), False

        def run() -> None:
            for chunk in self.gathered():
                with taking:
                    if has_left or take(chunk):
                        return

        try:
            await run_blocking(run, abandon=True)
        except trio.Cancelled:
            has_left = True
            await run_to_end(taking.acquire)
            taking.release()
            raise

    def gathered(self) -> Iterator[bytes]:
        """For a worker thread: the chunks, with small ones joined."""
        while self._error is None and (chunk := self._gather()):
            yield chunk
        if self._error:
            raise self._error

    def _gather(self) -> bytes:
        """Enough to be worth the change of thread, yet soon enough to show progress."""
        pieces, size = [], 0
        deadline = time.monotonic() + _GATHER_SECONDS
        try:
            for piece in self.blocking:
                pieces.append(piece)
                size += len(piece)
                if size >= _GATHER_BYTES or (size and time.monotonic() > deadline):
                    break
        except Exception as error:
            self._error = error  # Raised after the bytes before it, which a resume can keep.
        return b"".join(pieces)


async def feed(chunks: AsyncIterable[bytes], take: Take) -> None:
    """Calls `take` in a worker thread until it returns true, and never once this has ended."""
    if isinstance(chunks, ThreadedChunks):
        return await chunks.feed(take)
    async for chunk in chunks:
        if await run_blocking(take, chunk):
            break
    return None


@contextmanager
def read_ahead(
    nursery: trio.Nursery, read: Callable[[], Awaitable[bytes]]
) -> Iterator[Iterator[bytes]]:
    """What `read` gives until it gives nothing, as a blocking iterator for a worker thread.

    The reading runs a few chunks ahead, so that the two overlap. Leaving ends both.
    """
    send, receive = trio.open_memory_channel[bytes | Exception](_CHUNKS_AHEAD)
    scope, token = trio.CancelScope(), trio.lowlevel.current_trio_token()

    async def pump() -> None:
        with scope, suppress(trio.BrokenResourceError):
            try:
                while chunk := await read():
                    await send.send(chunk)
                await send.send(b"")
            except Exception as error:
                await send.send(error)

    def chunks() -> Iterator[bytes]:
        while item := trio.from_thread.run(receive.receive, trio_token=token):
            if isinstance(item, Exception):
                raise item
            yield item

    nursery.start_soon(pump)
    try:
        yield chunks()
    finally:
        scope.cancel()
        receive.close()
