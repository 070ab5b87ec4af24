"""Whoever waits for another's download is given the timeout: no less, and no more."""

from functools import partial

import trio

from cas.errors import TimedOutError, UnavailableError
from cas.fetching.fetcher import Fetcher
from tests.support.engine import TIMEOUT, read_all, together
from tests.support.model import MIB, noise

DATA = noise(2 * MIB)


async def test_processes_that_take_turns_to_fail_make_no_progress(context, origin, clock):
    async def read_later(number):
        await trio.sleep(number / 10)
        return await read_all(Fetcher(origin, context), key)

    context.timeout, origin.has_streams = 10, False
    origin.faults = [UnavailableError("busy")] * 1000
    key = origin.add(b"data")
    with trio.fail_after(11):
        outcomes = await together(*(partial(read_later, number) for number in range(4)))
    assert {type(outcome) for outcome in outcomes} == {TimedOutError}


async def test_a_reader_is_not_charged_for_the_time_of_a_guess(fetcher, origin, add, clock):
    key = add(DATA)
    origin.servers[0].most_bytes = 0
    await fetcher.prefetch([key])
    await trio.sleep(TIMEOUT - 1)

    async def recover():
        await trio.sleep(TIMEOUT / 2)
        origin.servers[0].most_bytes = None

    assert await together(partial(read_all, fetcher, key), recover) == [DATA, None]
