"""Whatever the cache loses, and whenever, each read ends with the right bytes."""

import random
from functools import partial

import pytest
import trio

from tests.support.engine import together
from tests.support.model import MIB, noise

BLOBS = [noise(size, size) for size in (1, 100, 20_000, 300_000, MIB, MIB + 1, 3 * MIB)]


@pytest.mark.parametrize("has_streams", [False, True])
@pytest.mark.parametrize("seed", range(6))
async def test_readers_and_guesses_over_a_cache_that_drops_records(
    context, fetcher, origin, add, has_streams, seed, monkeypatch, clock
):
    chance, put = random.Random(seed), context.cache.put_nowait
    keys, kept = [add(each) for each in BLOBS], chance.choice([0, 0.5])

    def put_some(records):
        put([each for each in records if chance.random() < kept])

    async def one_by_one(asked, receiver):
        for key in asked:
            await trio.sleep(0.25)
            receiver.add(key, origin.blobs[key])

    async def is_read_rightly(key):
        await trio.sleep(3 * chance.random())
        await fetcher.prefetch(chance.sample(keys, 4))
        await trio.sleep(chance.random())
        digest, start = await fetcher.digest_of(key), chance.randrange(len(origin.blobs[key]))
        data = await fetcher.read(digest, start, digest.size - start, key)
        return data == origin.blobs[key][start:]

    monkeypatch.setattr(context.cache, "put_nowait", put_some)
    origin.fetch_batch, origin.has_streams = one_by_one, has_streams
    readers = [partial(is_read_rightly, key) for key in 2 * keys]
    assert await together(*readers) == [True] * len(readers)
