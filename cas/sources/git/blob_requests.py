"""Asks a server for blobs by their ids, in requests of a size that it takes."""

from collections.abc import Iterable
from itertools import islice

from cas.errors import NotFoundError
from cas.fetching.batch_limit import BatchLimit
from cas.sources.git.failures import ObjectRefusedError, UnservedError
from cas.sources.git.pack_stream import TakeBlob
from cas.sources.git.packets import Progress
from cas.sources.git.steps import insisting
from cas.sources.git.transport import Transport

# git compresses a request of more than 1,024 bytes, which some servers cannot read.
_PLAIN_BYTES = 1024 - 100
_WANT_OVERHEAD = len("0032want \n")


class BlobRequests:
    """Halves a request that is not served, and tries larger ones again later."""

    def __init__(self) -> None:
        self.last_served: bytes | None = None
        self._limit = BatchLimit()
        self._most_served = 0

    async def fetch(
        self, transport: Transport, raw_ids: Iterable[bytes], take: TakeBlob, progress: Progress
    ) -> None:
        """Passes all of them to `take`, in a worker thread, or raises."""
        left = dict.fromkeys(raw_ids)
        while left:
            plain = _PLAIN_BYTES // (_WANT_OVERHEAD + 2 * len(next(iter(left))))
            asked = list(islice(left, int(max(plain, min(self._limit.accepted, len(left))))))
            wanted = set(asked)
            try:
                await _request(transport, wanted, take, progress, is_small=len(asked) <= plain)
            except UnservedError:
                if len(asked) <= plain:
                    raise
                # No higher than what has worked, as each failure costs a new connection.
                self._limit.note_refusal(min(len(asked), 2 * self._most_served))
            else:
                if len(wanted) == len(asked):
                    raise ObjectRefusedError(f"{transport.name} did not send what was asked for")
                self._limit.note_success()
                self._most_served = max(self._most_served, len(asked))
            for each in asked:
                if each not in wanted:
                    self.last_served = each
                    del left[each]

    async def is_served(
        self, transport: Transport, raw_id: bytes, take: TakeBlob, progress: Progress
    ) -> bool:
        try:
            await self.fetch(transport, [raw_id], take, progress)
        except (ObjectRefusedError, UnservedError, NotFoundError):
            return False
        return True


async def _request(
    transport: Transport, wanted: set[bytes], take: TakeBlob, progress: Progress, *, is_small: bool
) -> None:
    """A large one is tried once. A small one is tried in each way, and more than once."""

    async def by_git(_is_last: bool) -> None:
        await transport.fetch_blobs_by_git(wanted, take, progress)

    try:
        if await transport.fetch_blobs(wanted, take, progress):
            return
    except UnservedError:
        if not is_small:
            raise
    if wanted:
        await (insisting(transport, by_git, progress) if is_small else by_git(True))
        transport.prefer_git()
