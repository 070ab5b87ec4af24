"""Fetches the next blobs where files and blobs are not one to one, as in Keep.

That is when a file of several blobs is read from front to back, and when a scan goes through the
files that are packed in one. A sweep leaves such a blob alone, as it is far larger than its files.
"""

from contextlib import suppress
from itertools import accumulate

import trio
from cachetools import LRUCache

from cas.digest import Digest
from cas.tree import File, Guess, PackedBlobs
from fsmount.view.nodes import Node

_STEP_BYTES = 1 << 20
_GAIN = 32
_RANGED_GAIN = 2  # Small blobs are soon there, and many readers want only a part of the file.
_JITTER_BYTES = 4 << 20  # The kernel's read-ahead sends several requests, in any order.
_FILES_OF_A_SCAN = 8
_NEIGHBOURS = 4


class ExtentPrefetch:
    def __init__(self, window: int) -> None:
        self._window = window
        self._streaks: LRUCache[int, tuple[int, int]] = LRUCache(64)
        self._files_read: LRUCache[Digest, set[int]] = LRUCache(64)
        self._send, self._receive = trio.open_memory_channel[tuple[File, str, list[Digest]]](4)

    def note_read(self, node: Node, file: File, offset: int, length: int) -> None:
        if offset == 0:
            self._note_file(node, file)
        end = offset + length
        last_end, before = self._streaks.get(node.number, (offset, 0))
        if abs(offset - last_end) > _JITTER_BYTES:
            before = 0
        streak = before + length
        self._streaks[node.number] = (end, streak)
        gain, first_step = (_RANGED_GAIN, 0) if file.is_ranged else (_GAIN, 1)
        if streak // _STEP_BYTES > max(first_step, before // _STEP_BYTES):
            ahead = file.extents(end, end + min(gain * streak, self._window))
            self._ask(file, node, [blob for blob, _, _ in ahead if blob.size <= self._window])

    def _note_file(self, node: Node, file: File) -> None:
        blob = file.extents(0, 1)[0].blob
        files = self._files_read.setdefault(blob, set())
        files.add(node.number)
        if len(files) == _FILES_OF_A_SCAN:
            files.clear()
            if isinstance(file.blobs, PackedBlobs):
                following = file.blobs.following(blob, _NEIGHBOURS)
                ends = accumulate(each.size for each in following)
                blobs = following[: sum(end <= self._window for end in ends)]
                self._ask(file, node.parent or node, blobs)

    def _ask(self, file: File, place: Node, digests: list[Digest]) -> None:
        with suppress(trio.WouldBlock):  # The next step will ask again.
            self._send.send_nowait((file, place.path, digests))

    async def run(self) -> None:
        async for file, path, digests in self._receive:
            guess = Guess(lambda _name, _size: None)
            guess.paths = dict.fromkeys(digests, path)
            await file.blobs.prefetch(digests, guess)
