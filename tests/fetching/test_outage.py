"""One outage is waited out once, however the origin moves its blobs."""

import math

import pytest
import trio

from cas.errors import TimedOutError
from tests.support.engine import TIMEOUT, read_all


@pytest.fixture(params=["batches", "streams"])
def answer_after(request, origin):
    """Sets the seconds that the origin takes from now on."""
    origin.has_streams, origin.reader_batches = request.param == "streams", 2
    origin.keys_per_batch, usual = 0 if origin.has_streams else 100, origin.fetch_batch

    async def fetch_batch(keys, receiver):
        await trio.sleep(origin.servers[0].delay)
        for key in keys:
            receiver.add(key, origin.blobs[key])

    origin.fetch_batch = usual if origin.has_streams else fetch_batch
    return lambda seconds: setattr(origin.servers[0], "delay", seconds)


async def seconds_to_fail(fetcher, keys):
    started = trio.current_time()
    for key in keys:
        with pytest.raises(TimedOutError):
            await read_all(fetcher, key)
    return trio.current_time() - started


async def test_the_files_that_follow_are_tried_briefly(fetcher, add, answer_after, clock):
    answer_after(math.inf)
    keys = [add(b"%d" % number) for number in range(20)]
    assert TIMEOUT <= await seconds_to_fail(fetcher, keys) < TIMEOUT + 10
    answer_after(0.1)
    assert await read_all(fetcher, keys[-1]) == b"19"
    answer_after(TIMEOUT - 1)
    assert await read_all(fetcher, keys[-2]) == b"18"


async def test_after_a_pause_the_wait_is_whole_again(fetcher, add, answer_after, clock):
    answer_after(math.inf)
    await seconds_to_fail(fetcher, keys := [add(b"%d" % number) for number in range(5)])
    answer_after(TIMEOUT - 1)
    await trio.sleep(1)
    assert await read_all(fetcher, keys[-1]) == b"4"


async def test_a_reader_that_never_pauses_gets_through_to_a_slow_origin(
    fetcher, add, answer_after, clock
):
    answer_after(math.inf)
    await seconds_to_fail(fetcher, [key := add(b"content")])
    answer_after(5)
    with trio.fail_after(11 * TIMEOUT):
        while True:
            try:
                return await read_all(fetcher, key)
            except TimedOutError:
                continue
