"""The fetch engine without a network: an origin in memory, on trio's mock clock."""

from contextlib import ExitStack, asynccontextmanager

import pytest
import trio

from cas.cache.store import Cache
from cas.digest import SHA1, SHA256, Digest
from cas.errors import NotFoundError, UnavailableError
from cas.fetching.checks import Check
from cas.fetching.context import FetchContext
from cas.fetching.origin import Origin, Replica

TIMEOUT = 60


@pytest.fixture
def clock(autojump_clock):
    """It takes effect only as an argument of the test itself."""
    return autojump_clock


@pytest.fixture
def small_cache(tmp_path):
    with Cache(tmp_path / "cache", 64 << 20) as cache:
        yield cache


@pytest.fixture
async def context(small_cache, nursery, monkeypatch):
    """Work for threads is done in place, or the clock would jump while it waits for them."""

    async def in_place(function, *arguments, **_):
        await trio.lowlevel.checkpoint()
        return function(*arguments)

    monkeypatch.setattr(trio.to_thread, "run_sync", in_place)
    monkeypatch.setattr(trio.from_thread, "check_cancelled", lambda: None)
    monkeypatch.setattr("cas.fetching.progress._REPORT_SECONDS", 0)
    return FetchContext(small_cache, nursery, ExitStack(), TIMEOUT, offline=False)


class Server:
    """One replica. It answers after `delay`, and breaks off after `most_bytes` of a reply."""

    def __init__(self, name, blobs, *, delay=0, most_bytes=None, seekable=True, chunk_seconds=0):
        self.name, self.blobs, self.seekable = name, blobs, seekable
        self.delay, self.most_bytes, self.chunk_seconds = delay, most_bytes, chunk_seconds
        self.offsets = []
        self.sent = 0

    @asynccontextmanager
    async def open(self, key, offset):
        self.offsets.append(offset)
        await trio.sleep(self.delay)
        if key not in self.blobs:
            raise NotFoundError(f"{self.name} does not have it")
        yield _Reply(self, self.blobs[key][offset:])


class _Reply:
    CHUNK_BYTES = 256 << 10

    def __init__(self, server, data):
        self._server, self._data, self._position = server, data, 0

    def __aiter__(self):
        return self

    async def __anext__(self):
        if self._position >= len(self._data):
            raise StopAsyncIteration
        if self._position == self._server.most_bytes:
            raise UnavailableError(f"{self._server.name} broke off")
        await trio.sleep(self._server.chunk_seconds)
        chunk = self._data[self._position : self._position + self.CHUNK_BYTES]
        self._position += len(chunk)
        self._server.sent += len(chunk)
        return chunk


class MemoryOrigin(Origin):
    """Knows its blobs by digest or by name. A batch takes a second, and meets `faults` in turn."""

    name = "memory"
    keys_per_batch = 100

    def __init__(self):
        self.blobs = {}
        self.servers = [Server("first", self.blobs)]
        self.batches = []
        self.faults = []

    def add(self, data, *, by_name=False):
        key = b"sha1:" + SHA1.digest_of(data).hash if by_name else SHA256.digest_of(data)
        self.blobs[key] = data
        return key

    def check_for(self, name, size):
        return Check("SHA-1", SHA1.new(), name.removeprefix(b"sha1:"))

    def describe(self, key):
        return "the blob"

    async def replicas(self, key):
        return [Replica(s.name, lambda at, s=s: s.open(key, at), s.seekable) for s in self.servers]

    async def fetch_batch(self, keys, receiver):
        self.batches.append(list(keys))
        await trio.sleep(1)
        if self.faults and (fault := self.faults.pop(0)):
            raise fault
        if not set(keys) <= set(self.blobs):
            raise NotFoundError("one of them is missing")
        if isinstance(keys[0], Digest):
            await receiver.add_all({key: self.blobs[key] for key in keys})
        else:
            for key in keys:
                receiver.add(key, self.blobs[key])


async def read_all(fetcher, key):
    digest = await fetcher.digest_of(key)
    return await fetcher.read(digest, 0, digest.size, key)


async def together(*readers):
    """What each of the async functions returns or raises."""
    results = [None] * len(readers)

    async def run(number):
        try:
            results[number] = await readers[number]()
        except Exception as error:
            results[number] = error

    async with trio.open_nursery() as nursery:
        for number in range(len(readers)):
            nursery.start_soon(run, number)
    return results
