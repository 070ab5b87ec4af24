"""What a source gives the engine. It only moves bytes: it neither retries, checks nor caches."""

import math
from collections.abc import AsyncIterable, Callable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import NamedTuple

from cas.errors import CasError, UnavailableError
from cas.fetching.checks import K, KeySpace
from cas.fetching.receiver import Receiver
from cas.util.threads import ThreadedChunks

Chunks = AbstractAsyncContextManager[AsyncIterable[bytes]]


class Replica(NamedTuple):
    """One place that may have a blob."""

    name: str
    # Streams the blob from an offset to its end. The reader may leave early.
    open: Callable[[int], Chunks]
    seekable: bool = True  # If not, the offset is always 0.


def local_replica(name: str, read_from: Callable[[int], Iterator[bytes]]) -> Replica:
    """`read_from` is a generator, so all that it does happens in a worker thread."""
    return Replica(name, lambda offset: nullcontext(ThreadedChunks(read_from(offset))))


class BatchTooLargeError(UnavailableError):
    """The origin has a lower limit on batches than it said."""


class Origin(KeySpace[K]):
    """Where content comes from, by key: in streams, in batches, or both."""

    needs_network = True  # If not, it is also asked offline, and must refuse what it cannot do.
    may_be_guessed = True
    is_derived = False  # If so, it only converts what another fetcher brings.
    has_streams = True  # If not, everything comes in batches, however large.
    keys_per_batch = 0
    batch_bytes: float = math.inf
    # Batches at a time. The two are apart so that a reader never queues behind speculation.
    reader_batches = 16
    speculative_batches = 8

    async def replicas(self, key: K) -> Sequence[Replica]:
        """Where to stream `key` from, best first."""
        raise NotImplementedError

    async def fetch_batch(self, keys: Sequence[K], receiver: Receiver[K]) -> None:
        """Hand `keys` to `receiver`, and whatever else comes with them."""
        raise NotImplementedError

    async def renew(self, cause: CasError) -> bool:
        """Try to cure a refusal or a missing blob; true if it is worth asking again."""
        return False
