"""What a source provides for content that it knows by a name, and not by digest and size."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import trio

from cas.cache.segment import Record
from cas.cache.store import Cache
from cas.digest import SHA256, Digest
from cas.errors import CasError
from cas.fetching.ingest import Content, Ingester

_HASH_BYTES = 32
_PROGRESS_SECONDS = 0.05


def _alias_key(name: bytes) -> bytes:
    return b"name:" + name


def alias_record(name: bytes, digest: Digest) -> Record:
    return _alias_key(name), b"%b%d" % (digest.hash, digest.size)


def known_digest(cache: Cache, name: bytes) -> Digest | None:
    """What `name` turned out to be when it was last fetched."""
    value = cache.get(_alias_key(name))
    return None if value is None else Digest(SHA256, value[:_HASH_BYTES], int(value[_HASH_BYTES:]))


class Delivery:
    """Takes what a supplier has fetched. The methods are for worker threads, several at once."""

    def __init__(
        self, cache: Cache, wanted: Mapping[bytes, int], on_progress: Callable[[], None]
    ) -> None:
        self._cache = cache
        self._wanted = wanted  # The block that a reader is waiting for, by name.
        self._on_progress = on_progress
        self._token = trio.lowlevel.current_trio_token()
        self._last_progress = 0.0
        self.results: dict[bytes, Digest | CasError] = {}
        # What the readers need, kept apart because the cache may lose it at any moment.
        self.wanted_records: list[Record] = []

    def ingester(self) -> Ingester:
        """One for each thread, to pass to `add`."""
        return Ingester(self._cache)

    def add(self, ingester: Ingester, name: bytes, content: Content) -> Digest:
        """`content` must raise before its end unless it is what `name` stands for."""
        content = content if isinstance(content, bytes) else self.watching(content)
        digest, records = ingester.add_for_reader(content, self._wanted.get(name, 0))
        ingester.put(alias_record(name, digest))
        self._note(name, digest, records)
        return digest

    def add_unnamed(self, ingester: Ingester, content: Content, likely: bytes) -> Digest:
        """For content whose name is its digest's key, and may turn out to be `likely`."""
        digest, records = ingester.add_for_reader(content, self._wanted.get(likely, 0))
        self._note(digest.key, digest, records)
        return digest

    def fail(self, name: bytes, error: CasError) -> None:
        self.results[name] = error

    def progress(self) -> None:
        """Call whenever bytes arrive, or the readers give up. Also safe on the event loop."""
        now = time.monotonic()
        if now - self._last_progress > _PROGRESS_SECONDS:
            self._last_progress = now
            self._token.run_sync_soon(self._on_progress)

    def watching(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            self.progress()
            yield chunk

    def _note(self, name: bytes, digest: Digest, records: list[Record]) -> None:
        self.results[name] = digest
        if name in self._wanted:
            self.wanted_records += records
        self.progress()


class Supplier(ABC):
    """Fetches and checks content by name. It neither retries, merges nor caches.

    A name must stand for one content in the whole cache, so it starts with what kind it is.
    """

    name: str
    names_per_request = 1
    demand_requests = 8
    speculative_requests = 4

    @abstractmethod
    async def supply(self, names: Sequence[bytes], delivery: Delivery) -> None:
        """Deliver `names`, and whatever else comes with them. Raises OfflineError if it must."""

    def describe(self, name: bytes) -> str:
        return name.decode(errors="replace")
