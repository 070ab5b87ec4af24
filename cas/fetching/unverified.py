"""`--verify=streaming`: blocks of a large blob that are served before its digest is checked."""

from collections.abc import Awaitable, Callable

import trio

from cas.cache.blocks import block_count, indexed_key
from cas.digest import Digest
from cas.errors import CorruptError
from cas.fetching.context import FetchContext
from cas.fetching.transfers import Received, WholeBlob

Download = Callable[[], Awaitable[Received]]


class UnverifiedBlocks:
    """Hands out the blocks of first downloads, and remembers them until the digest is checked."""

    def __init__(self, context: FetchContext) -> None:
        self._context = context
        self._arriving: dict[Digest, WholeBlob] = {}
        self._changed = trio.Event()
        self.served: dict[Digest, dict[int, bytes]] = {}
        self._corrupt: set[Digest] = set()

    def watching(self, digest: Digest, transfer: WholeBlob, download: Download) -> Download:
        async def watched() -> Received:
            try:
                received = await download()
                self.check(digest, dict(received.records)[digest])
                return received
            except CorruptError:
                self.mark_corrupt(digest)
                raise
            finally:
                del self._arriving[digest]
                self._wake()

        token = trio.lowlevel.current_trio_token()
        transfer.on_blocks = lambda: token.run_sync_soon(self._wake)
        self._arriving[digest] = transfer
        return watched

    def _wake(self) -> None:
        self._changed.set()
        self._changed = trio.Event()

    async def wait_for(self, digest: Digest, number: int) -> bytes | None:
        """None if the reader has to wait for the check after all.

        So it is for the last block: whoever reads a wrong file to its end gets an error.
        """
        transfer = self._arriving.get(digest)
        while transfer and self._arriving.get(digest) is transfer:
            if number == block_count(digest) - 1:
                break
            if number >= len(keys := transfer.block_keys):
                await self._changed.wait()
                continue
            key = keys[number]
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
