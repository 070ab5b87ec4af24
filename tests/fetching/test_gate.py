"""A host that asks for fewer requests gets fewer, from the whole process."""

from itertools import pairwise

import pytest
import trio

from cas.errors import UnavailableError
from cas.fetching.gate import gate_of
from cas.fetching.retry import retrying
from tests.support.engine import together


class Host:
    def __init__(self, refuses_until, retry_after=0):
        self.times = []
        self._refuses_until, self._retry_after = refuses_until, retry_after

    async def attempt(self, _timer):
        entered_at = await (gate := gate_of("host")).enter()
        self.times.append(entered_at)
        await trio.sleep(0.02)
        if entered_at < self._refuses_until:
            raise UnavailableError("429", gate.note_refusal(entered_at, self._retry_after))
        gate.note_success(entered_at)

    async def read(self):
        await trio.sleep(0.1)
        await retrying(self.attempt, 60, "host")


@pytest.mark.parametrize(
    ("retry_after", "refused_at"), [(0, [0, 1, 3, 7]), (1, [0, 1, 3, 7]), (5, [0, 5, 10])]
)
async def test_the_pause_doubles_and_holds_for_all(clock, retry_after, refused_at):
    host = Host(15, retry_after)
    results = await together(lambda: retrying(host.attempt, 60, "host"), *[host.read] * 10)
    assert results == [None] * 11
    refused = [each for each in host.times if each < 15]
    assert len(refused) <= len(refused_at)
    assert all(ours >= least for ours, least in zip(refused, refused_at, strict=False))


async def test_requests_are_spaced_afterwards_and_less_so_as_they_succeed(clock):
    host = Host(0.01)
    for _ in range(150):
        await retrying(host.attempt, 60, "host")
    gaps = [later - earlier for earlier, later in pairwise(host.times[1:])]
    assert gaps[0] > 0.15
    assert gaps[-1] == pytest.approx(0.02)


async def test_requests_that_are_refused_together_count_once_and_only_for_their_host(clock):
    gate = gate_of("host")
    entries = [await gate.enter() for _ in range(5)]
    await trio.sleep(0.02)
    assert [gate.note_refusal(each, 0) for each in entries] == pytest.approx([1] * 5)
    assert await gate_of("other").enter() == 0.02
