"""Counts the blobs that were fetched before anyone asked for them, and how many were then read."""

from collections.abc import Callable, Hashable
from itertools import islice

from cas.digest import Digest
from cas.tree import Guess

_REMEMBERED = 65_536  # The read of an older guess is not counted.


class Guesses:
    """The guesses of one process, whatever made them."""

    def __init__(self) -> None:
        self.fetched = self.bytes = self.used = 0
        # Is told the size of each, and the path of its file if it is the content of one.
        self.on_arrival: Callable[[str | None, int], None] = lambda _path, _size: None
        self._unread: dict[Hashable, None] = {}  # Oldest first.

    def __contains__(self, key: bytes) -> bool:
        return key in self._unread

    def note_start(self, key: bytes) -> None:
        if len(self._unread) >= _REMEMBERED:
            self._unread = dict.fromkeys(islice(self._unread, _REMEMBERED // 4, None))
        self._unread[key] = None

    def note_end(self, key: bytes, guess: Guess, result: object) -> None:
        """`result` is the blob's digest, unless it has not arrived."""
        if isinstance(result, Digest):
            self.fetched += 1
            self.bytes += result.size
            self.on_arrival(guess.paths.get(key), result.size)
        else:
            self._unread.pop(key, None)

    def note_read(self, key: Hashable) -> None:
        if key in self._unread:
            del self._unread[key]
            self.used += 1
