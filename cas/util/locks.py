"""Exclusive locks between processes. One that dies lets go of its locks.

What is locked is an existing directory or, given a `file_mode`, a file that is made if need be.
"""

import fcntl
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

_POLL_SECONDS = 0.002
_ASYNC_POLL_SECONDS = 0.05


def _open(path: Path, file_mode: int | None) -> int:
    if file_mode is None:
        return os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    return os.open(path, os.O_RDWR | os.O_CREAT, file_mode)  # NFS locks only what is writable.


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def locked(
    path: Path, *, file_mode: int | None = None, or_raise: Exception | None = None, after: float = 0
) -> Iterator[None]:
    """Blocks until the lock is ours, or with `or_raise`, for at most `after` seconds."""
    descriptor, deadline = _open(path, file_mode), time.monotonic() + after
    try:
        if or_raise is None:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        while or_raise and not _try_lock(descriptor):
            if time.monotonic() >= deadline:
                raise or_raise
            time.sleep(_POLL_SECONDS)
        yield
    finally:
        os.close(descriptor)


@asynccontextmanager
async def locked_async(
    path: Path,
    *,
    file_mode: int | None = None,
    on_busy: Callable[[], Awaitable[None]] | None = None,
) -> AsyncIterator[None]:
    """Polls, so that the wait can be cancelled. `on_busy` is called after each failed try."""
    import trio  # Slow to import, and every command loads this module.

    from cas.util.threads import run_blocking, run_to_end

    descriptor = await run_blocking(_open, path, file_mode)
    try:
        while not await run_blocking(_try_lock, descriptor):
            if on_busy:
                await on_busy()
            await trio.sleep(_ASYNC_POLL_SECONDS)
        yield
    finally:
        await run_to_end(os.close, descriptor)
