"""Fetches the next blobs of a file that is made of several, when it is read from front to back."""

from contextlib import suppress

import trio
from cachetools import LRUCache

from cas.digest import Digest
from cas.tree import BlobReader, File
from fsmount.fs.nodes import Node

_STEP_BYTES = 1 << 20
_GAIN = 32
_JITTER_BYTES = 4 << 20  # The kernel's read-ahead sends several requests, in any order.


class ExtentPrefetch:
    def __init__(self, window: int) -> None:
        self._window = window
        self._streaks: LRUCache[int, tuple[int, int]] = LRUCache(64)
        self._send, self._receive = trio.open_memory_channel[tuple[BlobReader, list[Digest]]](4)

    def note_read(self, node: Node, file: File, offset: int, length: int) -> None:
        end = offset + length
        last_end, before = self._streaks.get(node.number, (offset, 0))
        if abs(offset - last_end) > _JITTER_BYTES:
            before = 0
        streak = before + length
        self._streaks[node.number] = (end, streak)
        if streak // _STEP_BYTES > max(1, before // _STEP_BYTES):
            ahead = file.extents(end, end + min(_GAIN * streak, self._window))
            blobs = [blob for blob, _, _ in ahead if blob.size <= self._window]
            with suppress(trio.WouldBlock):  # The next step will ask again.
                self._send.send_nowait((file.blobs, blobs))

    async def run(self) -> None:
        async for blobs, digests in self._receive:
            await blobs.prefetch(digests)
