"""Lets the processes that share a cache share a download: one claims it, and the others wait.

A claim is a lock on one byte of a file, so that of a killed process is gone at once. Its holder
keeps writing a heartbeat, so one that is stopped or gets nowhere is not waited for long.
"""

import fcntl
import os
import struct
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from typing import TypeVar

import trio
from xxhash import xxh3_64_intdigest

from cas.errors import ungrouped
from cas.fetching.context import FetchContext
from cas.util.linux import F_OFD_SETLK

T = TypeVar("T")

_FILE_NAME = "claims"
_SLOTS = 2048  # Claims that share one can only mislead each other's waiters about the heartbeat.
_HEARTBEAT = struct.Struct("<qq")  # The holder's clock, and how far it has got with this claim.
_FLOCK = struct.Struct("hhqqi4x")
_FINISHED = -1
_BEAT_SECONDS = 0.1
_POLL_SECONDS = 0.02
_LONGEST_SILENCE = 2.0
_COMMIT_SECONDS = 2.0  # For what the holder has fetched to show in our view of the cache.


class _Claim:
    """The lock and the heartbeat for one key. The file is in the cache, so no call waits."""

    def __init__(self, descriptor: int, key: bytes) -> None:
        self._descriptor = descriptor
        self._byte = xxh3_64_intdigest(key) >> 2
        self._slot = self._byte % _SLOTS * _HEARTBEAT.size

    def try_lock(self) -> bool:
        lock = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, self._byte, 1, 0)
        try:
            fcntl.fcntl(self._descriptor, F_OFD_SETLK, lock)
        except OSError as error:
            return not isinstance(error, BlockingIOError)  # Without locks, each fetches its own.
        return True

    def beat(self, position: int) -> None:
        with suppress(OSError):
            os.pwrite(self._descriptor, _HEARTBEAT.pack(time.monotonic_ns(), position), self._slot)

    def last_beat(self) -> tuple[int, int]:
        with suppress(OSError, struct.error):
            return _HEARTBEAT.unpack(os.pread(self._descriptor, _HEARTBEAT.size, self._slot))
        return 0, 0

    async def wait(self, timeout: float, on_progress: Callable[[], None]) -> bool:
        """Until the lock is ours, or not worth waiting for. True if its holder has finished."""
        seen, beat_at = self.last_beat(), trio.current_time()
        moved_at = beat_at
        while not self.try_lock():
            await trio.sleep(_POLL_SECONDS)
            before, seen, now = seen, self.last_beat(), trio.current_time()
            beat_at = now if seen[0] != before[0] else beat_at
            if seen[1] > max(0, before[1]):  # A new holder, who starts at 0, is no progress.
                moved_at = now
                on_progress()
            if now - beat_at > min(_LONGEST_SILENCE, timeout / 4) or now - moved_at > timeout / 2:
                return False
        return self.last_beat()[1] == _FINISHED


async def fetch_once(
    key: bytes,
    fetch: Callable[[], Awaitable[T]],
    find: Callable[[], T | None],
    context: FetchContext,
    position: Callable[[], int],
    on_progress: Callable[[], None] = lambda: None,
) -> T:
    """Calls `fetch`, unless another process is at it and `find` then sees its result in the cache.

    `position` grows whenever `fetch` makes progress. `on_progress` is told of the other's.
    """

    async def keep_beating(start: int) -> None:
        while True:
            claim.beat(position() - start)
            await trio.sleep(_BEAT_SECONDS)

    try:
        path = context.cache.rotation.directory.segments / _FILE_NAME
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError:
        return await fetch()
    with ExitStack() as exits, ungrouped():
        exits.callback(os.close, descriptor)
        claim = _Claim(descriptor, key)
        if not claim.try_lock() and await claim.wait(context.timeout, on_progress):
            with trio.move_on_after(min(_COMMIT_SECONDS, context.timeout / 4)):
                while (found := find()) is None:  # noqa: ASYNC110  No event crosses processes.
                    await trio.sleep(_POLL_SECONDS)
                return found
        async with trio.open_nursery() as nursery:
            nursery.start_soon(keep_beating, position())
            result = await fetch()
            nursery.cancel_scope.cancel()
        claim.beat(_FINISHED)
    return result
