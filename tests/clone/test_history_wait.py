"""When the download of the history begins."""

import pytest
import trio

from fsmount.clone import history_wait
from fsmount.clone.history_wait import HistoryWait


@pytest.mark.parametrize(("busy_until", "due_at"), [(0, 1), (4.5, 6), (1000, 30)])
async def test_it_waits_until_readers_are_idle_but_not_for_ever(clock, busy_until, due_at):
    await HistoryWait().wait_until_due(lambda: min(trio.current_time(), busy_until))
    assert trio.current_time() == due_at


async def test_a_command_that_needs_it_starts_it_at_once(clock, nursery, monkeypatch):
    async def command_of(caller):
        await trio.sleep(caller)
        return {1: ["status"], 2: ["log"]}[caller]

    monkeypatch.setattr(history_wait, "git_command_of", command_of)
    wait = HistoryWait()
    for caller in (1, 2):
        nursery.start_soon(wait.hold_up, caller)
    await wait.wait_until_due(trio.current_time)
    assert trio.current_time() == 2
