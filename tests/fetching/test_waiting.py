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
