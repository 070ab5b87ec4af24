"""What a protocol provides. It only moves bytes: it neither retries, verifies nor caches."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass

from cas.digest import Digest
from cas.errors import CasError, UnavailableError

Chunks = AbstractAsyncContextManager[AsyncIterable[bytes]]


@dataclass(frozen=True)
class Replica:
    """One place that may have a blob."""

    name: str
    # Streams the blob from an offset to its end. The reader may leave early.
    open: Callable[[int], Chunks]
    # If false, the offset is always 0.
    seekable: bool = True


class BatchTooLargeError(UnavailableError):
    """The origin has a lower limit on batches than it said."""


class Origin(ABC):
    name: str
    # The most that one batch may ask for; 0 if blobs can only be streamed.
    batch_bytes = 0

    @abstractmethod
    async def replicas(self, digest: Digest) -> Sequence[Replica]:
        """Where to stream `digest` from, best first."""

    async def fetch_batch(self, digests: Sequence[Digest]) -> Mapping[Digest, bytes | CasError]:
        """Several whole blobs in one request. Each may fail alone."""
        raise BatchTooLargeError(f"{self.name} takes no batches")

    async def renew(self, cause: CasError) -> bool:
        """Try to cure a refusal or a missing blob; true if it is worth asking again."""
        return False
