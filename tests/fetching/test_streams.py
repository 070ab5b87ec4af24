"""Large blobs: resuming, ranges, replicas and deadlines, by digest and by name alike."""

import math
from functools import partial

import pytest
import trio

from cas.cache.blocks import indexed_key
from cas.errors import CorruptError, NotFoundError, TimedOutError
from cas.fetching.streams import STREAMS
from tests.support.engine import TIMEOUT, Server, read_all, together
from tests.support.model import MIB, noise

DATA = noise(3 * MIB, 1)


def serve(origin, *behaviours):
    """Each is the options of a server, which has every blob unless `blobs` says otherwise."""
    origin.servers = [
        Server(f"server {number}", **{"blobs": origin.blobs} | options)
        for number, options in enumerate(behaviours)
    ]
    return origin.servers


async def test_readers_share_one_download(fetcher, origin, add, clock):
    [server] = serve(origin, {"delay": 1})
    assert await together(*[partial(read_all, fetcher, add(DATA))] * 5) == [DATA] * 5
    assert server.offsets == [0]


async def test_a_broken_stream_resumes_for_as_long_as_it_gains(fetcher, origin, add, clock):
    [server] = serve(origin, {"most_bytes": MIB, "delay": TIMEOUT - 10})
    assert await read_all(fetcher, add(DATA)) == DATA
    assert server.offsets == [0, MIB, 2 * MIB]


async def test_the_same_bytes_again_are_no_progress(fetcher, origin, add, clock):
    serve(origin, {"most_bytes": MIB, "seekable": False, "chunk_seconds": 1})
    with pytest.raises(TimedOutError, match="server 0 broke off"):
        await read_all(fetcher, add(DATA))
    assert TIMEOUT < trio.current_time() < TIMEOUT + 10


async def test_a_slow_stream_that_must_start_again_is_not_cut_off(fetcher, origin, add, clock):
    [server] = serve(origin, {"most_bytes": 2 * MIB, "seekable": False, "chunk_seconds": 20})

    async def mend():
        await trio.sleep(8 * 20 + 1)
        server.most_bytes = None

    assert (await together(partial(read_all, fetcher, add(DATA)), mend))[0] == DATA


async def test_silence_ends_at_the_timeout(fetcher, origin, add, clock):
    serve(origin, {"delay": math.inf})
    with pytest.raises(TimedOutError):
        await read_all(fetcher, add(DATA))
    assert trio.current_time() == TIMEOUT


async def test_waiting_behind_streams_that_move_is_progress(fetcher, origin, add, clock):
    serve(origin, {"chunk_seconds": TIMEOUT / 2})
    blobs = [noise(MIB + 1, seed) for seed in range(STREAMS + 1)]
    assert await together(*(partial(read_all, fetcher, add(each)) for each in blobs)) == blobs
    assert trio.current_time() == 2 * 5 * TIMEOUT / 2


async def test_an_evicted_block_is_fetched_by_range_and_checked(
    context, fetcher, origin, add, clock
):
    [server], key = serve(origin, {}), add(data := noise(18 * MIB, 2))
    digest = await fetcher.digest_of(key)
    assert await fetcher.read(digest, 0, 1, key) == data[:1]
    evicted, get = indexed_key(context.cache.get(digest), 17), context.cache.get
    context.cache.get = lambda each: None if each == evicted else get(each)
    origin.blobs[key] = data[:-1] + bytes([data[-1] ^ 1])
    with pytest.raises(CorruptError, match="mismatch in the block"):
        await fetcher.read(digest, 17 * MIB, MIB, key)
    origin.blobs[key] = data
    assert await fetcher.read(digest, 17 * MIB, MIB, key) == data[17 * MIB :]
    assert server.offsets == [0, *[16 * MIB] * 3]


@pytest.mark.parametrize("delay", [TIMEOUT / 10, TIMEOUT / 2])
async def test_slow_replicas_are_not_taken_for_dead(fetcher, origin, add, delay, clock):
    serve(origin, *[{"delay": delay, "blobs": {}}] * 15, {"delay": delay})
    assert await read_all(fetcher, add(DATA)) == DATA


async def test_a_silent_replica_is_overtaken_and_then_asked_last(fetcher, origin, add, clock):
    silent, _ = serve(origin, {"delay": math.inf}, {})
    for data in (DATA, DATA[1:]):
        assert await read_all(fetcher, add(data)) == data
    assert (trio.current_time(), silent.offsets) == (10, [0])


async def test_a_replica_that_is_sending_is_not_overtaken(fetcher, origin, add, clock):
    _, spare = serve(origin, {"chunk_seconds": 5}, {})
    assert await read_all(fetcher, add(DATA)) == DATA
    assert spare.offsets == []


async def test_the_next_replica_carries_on_or_replaces_wrong_bytes(fetcher, origin, add, clock):
    key = add(DATA)
    servers = serve(origin, {"blobs": {key: DATA[::-1]}}, {"most_bytes": MIB}, {})
    assert await read_all(fetcher, key) == DATA
    assert [server.offsets for server in servers] == [[0], [0], [MIB]]


async def test_what_no_replica_has_fails_at_once(fetcher, origin, add, clock):
    serve(origin, {"blobs": {}}, {"blobs": {}})
    with pytest.raises(NotFoundError, match=r"server 0 .*; server 1 "):
        await read_all(fetcher, add(DATA))
    assert trio.current_time() == 0
