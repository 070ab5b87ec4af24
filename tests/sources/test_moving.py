"""The switch of a moving directory, on a mock clock."""

import pytest
import trio

from cas.errors import CasError, UnavailableError
from cas.sources.moving import MovingDirectory
from cas.tree import FixedDirectory, Symlink
from tests.support.engine import together

OLD, NEW = (FixedDirectory({b"link": Symlink(target)}) for target in (b"old", b"new"))


class Branch:
    """Answers with what it was at when it was asked, `delay` later."""

    def __init__(self):
        self.at, self.delay, self.loads = OLD, 0.1, 0

    async def load(self):
        at, self.loads = self.at, self.loads + 1
        await trio.sleep(self.delay)
        if isinstance(at, Exception):
            raise at
        return at


@pytest.fixture
def branch():
    return Branch()


@pytest.fixture
async def moving(branch, nursery):
    return MovingDirectory(b"place", branch.load, nursery, max_staleness=100)


async def test_it_is_loaded_once_and_again_only_when_it_is_used_stale(moving, branch, clock):
    assert await together(*[moving.current] * 5) == [OLD] * 5
    branch.at = NEW
    await trio.sleep(99)
    assert await moving.current() is OLD
    await trio.sleep(1000)
    assert branch.loads == 1
    assert await moving.current() is NEW


async def test_a_switch_waits_for_leases_and_grants_none_meanwhile(moving, branch, clock):
    async def look_meanwhile():
        await trio.sleep(0.5)
        return await moving.current(), moving.lease(OLD)

    await moving.current()
    leased_until = trio.current_time() + moving.lease(OLD)
    branch.at = NEW
    assert (await together(moving.refresh, look_meanwhile))[1] == (OLD, 0)
    assert trio.current_time() >= leased_until > 1
    assert (moving.loaded, moving.lease(OLD)) == (NEW, 0)


async def test_a_holder_gets_a_long_lease_and_is_told_before_the_switch(moving, branch, clock):
    async def revoke(old, new):
        told.append((old, new, moving.loaded))

    told = []
    await moving.current()
    assert moving.lease(OLD, ("kernel", revoke)) == pytest.approx(100)
    await moving.refresh()
    assert told == []
    branch.at = NEW
    await moving.refresh()
    assert (told, trio.current_time() < 1) == ([(OLD, NEW, OLD)], True)


async def test_a_refresh_never_takes_the_answer_to_an_earlier_question(moving, branch, clock):
    async def change_and_refresh():
        await trio.sleep(0.05)
        branch.at = NEW
        await moving.refresh()
        return moving.loaded

    await moving.current()
    assert (await together(moving.refresh, change_and_refresh))[1] is NEW


async def test_a_slow_origin_holds_up_one_reader_briefly(moving, branch, clock):
    await moving.current()
    await trio.sleep(200)
    branch.at, branch.delay, started = NEW, 50, trio.current_time()
    assert [await moving.current(), await moving.current()] == [OLD, OLD]
    assert trio.current_time() - started == pytest.approx(5)
    await trio.sleep(50)
    assert await moving.current() is NEW


async def test_a_failing_origin_leaves_what_was_shown_and_is_asked_ever_less(moving, branch, clock):
    await moving.current()
    branch.at = UnavailableError("down")
    await trio.sleep(200)
    for _ in range(600):
        assert await moving.current() is OLD
        await trio.sleep(0.1)
    assert (str(moving.last_error), 4 < branch.loads < 10) == ("down", True)


async def test_without_a_first_answer_the_cause_is_raised_until_there_is_one(moving, branch, clock):
    branch.at = CasError("no such branch")
    with pytest.raises(CasError, match="no such branch"):
        await moving.current()
    branch.at = NEW
    await trio.sleep(2)
    assert await moving.current() is NEW
