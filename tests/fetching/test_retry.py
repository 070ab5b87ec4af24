"""The retry rule, failing over, and falling back to what was last known."""

import copy
from functools import partial
from itertools import pairwise

import pytest
import trio

from cas.errors import (
    AddressError,
    DeniedError,
    NotFoundError,
    OfflineError,
    TimedOutError,
    UnavailableError,
    ungrouped,
)
from cas.fetching.last_known import ask_or_fall_back
from cas.fetching.retry import first_success, retrying


class Origin:
    """Fails with `error` until the time `back_at`."""

    def __init__(self, error=None, back_at=float("inf"), answer="answer"):
        self.error, self.back_at, self.answer = error or UnavailableError("503"), back_at, answer
        self.asked_at = []

    async def attempt(self, _):
        self.asked_at.append(trio.current_time())
        if trio.current_time() < self.back_at:
            raise copy.copy(self.error)
        return self.answer

    async def ask(self):
        return await retrying(self.attempt, 60, "origin")


async def test_what_may_pass_is_tried_until_the_timeout_with_growing_pauses(clock):
    assert await Origin(back_at=57).ask() == "answer"
    started, origin = trio.current_time(), Origin()
    with pytest.raises(TimedOutError, match=r"^503 \(gave up after 60 s"):
        await origin.ask()
    pauses = [later - earlier for earlier, later in pairwise(origin.asked_at)]
    assert trio.current_time() - started == pytest.approx(60)
    assert pauses[0] <= 0.05
    assert all(1 <= pause <= 2 for pause in pauses[6:])


@pytest.mark.parametrize("kind", [NotFoundError, DeniedError, AddressError])
async def test_a_mistake_fails_at_once(kind, clock):
    with pytest.raises(kind):
        await Origin(kind("no")).ask()
    assert trio.current_time() == 0


async def test_a_pause_that_the_origin_asks_for_is_kept(clock):
    origin = Origin(UnavailableError("429", retry_after=20), back_at=30)
    await origin.ask()
    assert origin.asked_at == [0, 20, 40]


async def test_an_inner_loops_cause_is_told(clock):
    with pytest.raises(TimedOutError, match=r"^503"):
        await retrying(lambda _: Origin().ask(), 30, "outer")


async def test_a_mirror_is_asked_soon_after_an_outage_starts(clock):
    passed_over, mirror = [], Origin(back_at=0, answer="mirror")
    alternatives = [Origin().ask, mirror.ask]
    assert await first_success(alternatives, on_passed_over=passed_over.append) == "mirror"
    assert (trio.current_time() < 2, list(map(str, passed_over))) == (True, ["503"])


async def test_the_first_is_still_waited_for_if_no_mirror_has_it(clock):
    assert (
        await first_success([Origin(back_at=20).ask, Origin(NotFoundError("404")).ask]) == "answer"
    )


async def test_when_all_fail_every_cause_is_told(clock):
    with pytest.raises(DeniedError, match=r"^404; 403$"):
        await first_success([Origin(NotFoundError("404")).ask, Origin(DeniedError("403")).ask])


class LastKnown:
    def __init__(self, exists=True):
        self.exists, self.shown = exists, []

    async def show(self, cause):
        self.shown.append(cause)
        return self.exists


@pytest.mark.parametrize("error", [UnavailableError("503"), AddressError("no such host")])
async def test_an_outage_is_not_waited_out_if_something_is_known(error, clock):
    known, mirrored = LastKnown(), [Origin(error).ask, Origin(NotFoundError("404")).ask]
    with pytest.raises(type(error)):
        await ask_or_fall_back(lambda: first_success(mirrored), known.show)
    assert trio.current_time() < 2
    assert [cause.startswith(str(error)) for cause in known.shown] == [True]


async def test_an_outage_is_waited_out_if_nothing_is_known(clock):
    assert await ask_or_fall_back(Origin(back_at=30).ask, LastKnown(False).show) == "answer"


async def test_a_refusal_is_never_papered_over(clock):
    known = LastKnown()
    with pytest.raises(DeniedError):
        await ask_or_fall_back(Origin(DeniedError("403")).ask, known.show)
    assert known.shown == []


async def test_a_slow_answer_is_stood_in_for_and_still_awaited(clock):
    known = LastKnown()
    await ask_or_fall_back(partial(trio.sleep, 30), known.show, wait=5)
    assert (known.shown, trio.current_time()) == (["no answer within 5 s"], 30)


@pytest.mark.parametrize("error", [OfflineError("it"), UnavailableError("busy", retry_after=3)])
def test_a_copy_of_a_failure_says_the_same(error):
    copied = copy.copy(error)
    assert (type(copied), str(copied), vars(copied)) == (type(error), str(error), vars(error))


async def test_an_attempt_that_fails_just_as_the_time_runs_out(autojump_clock):
    async def attempt(_):
        with ungrouped():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(trio.sleep_forever)
                with trio.CancelScope(shield=True):
                    await trio.sleep(6)
                raise UnavailableError("it is silent")

    with pytest.raises(TimedOutError, match="it is silent"):
        await retrying(attempt, 5, "origin")
