"""`--verify=streaming`: blocks of a large blob that are served before its digest is checked."""

import trio

from cas.cache.blocks import block_count, indexed_key
from cas.digest import Digest
from cas.errors import CorruptError
from cas.fetching.context import FetchContext


class Arrivals:
    """The keys of a blob's blocks, as its first download stores them."""

    def __init__(self) -> None:
        self.keys: list[bytes] = []
        self.has_ended = False
        self.changed = trio.Event()

    def wake(self) -> None:
        self.changed.set()
        self.changed = trio.Event()


class UnverifiedBlocks:
    def __init__(self, context: FetchContext) -> None:
        self._context = context
        self.arrivals: dict[Digest, Arrivals] = {}
        self.served: dict[Digest, dict[int, bytes]] = {}
        self._corrupt: set[Digest] = set()

    async def wait_for(self, digest: Digest, number: int) -> bytes | None:
        """None if the reader has to wait for the check after all.

        So it is for the last block: whoever reads a wrong file to its end gets an error.
        """
        arrivals = self.arrivals.get(digest)
        while arrivals and not arrivals.has_ended and number < block_count(digest) - 1:
            if number >= len(arrivals.keys):
                await arrivals.changed.wait()
                continue
            key = arrivals.keys[number]
            block = self._context.recent.get(key) or self._context.cache.get(key)
            if block is not None:
                if self.served.setdefault(digest, {}).setdefault(number, key) != key:
                    self.mark_corrupt(digest)  # A second download has other bytes than the first.
                self.check(digest, None)
                self._context.recent[key] = block
            return block
        return None

    def check(self, digest: Digest, index: bytes | None) -> None:
        """Call before serving any of a blob that is in `served`. `index` is the verified one."""
        if index is not None and digest not in self._corrupt:
            served = self.served.pop(digest, {})
            if any(indexed_key(index, number) != key for number, key in served.items()):
                self.served[digest] = served
                self.mark_corrupt(digest)
        if digest in self._corrupt:
            raise CorruptError(
                f"blob {digest}: digest mismatch after part of it was served; mount it again"
            )

    def mark_corrupt(self, digest: Digest) -> None:
        """For good: a later download must not let a reader of the wrong bytes finish."""
        if digest in self.served and digest not in self._corrupt:
            self._corrupt.add(digest)
            for forget in self._context.on_wrong_bytes:
                forget(digest)
