"""Decides when the history is fetched, and lets git commands that need it wait, if it comes soon.

In a shallow repository they do not fail, but give other answers: `git describe` finds no tag, and
so a package gets the wrong version.
"""

import math
import re
from collections.abc import Callable, Sequence

import trio

from fsmount.clone.callers import before_paths, git_command_of

_LONGEST_SECONDS = 10.0  # For all commands together: a shell's prompt may run one.
_IDLE_SECONDS, _LONGEST_DELAY = 1.0, 30.0
_NEED_HISTORY = {
    *("annotate", "bisect", "blame", "branch", "checkout", "cherry", "cherry-pick", "describe"),
    *("fetch", "for-each-ref", "log", "merge", "merge-base", "name-rev", "pull", "push", "rebase"),
    *("rev-list", "revert", "shortlog", "show", "show-ref", "switch", "tag"),
}
_TAKE_COMMITS = {"archive", "cat-file", "diff", "format-patch", "reset", "restore", "rev-parse"}


def needs_history(command: Sequence[str]) -> bool:
    name, *arguments = command or [""]
    if name in _TAKE_COMMITS:
        named = before_paths(arguments)
        return any(not re.fullmatch(r"HEAD|--?[-a-zA-Z]+", word) for word in named)
    return name in _NEED_HISTORY


class HistoryWait:
    """Holds up the download while readers are busy, and those commands from then until `end`."""

    def __init__(self) -> None:
        self._deadline = math.inf
        self._is_due = trio.Event()
        self._is_over = trio.Event()

    async def wait_until_due(self, activity: Callable[[], object]) -> None:
        """Returns once `activity` stays the same, so that a first job has the link to itself."""
        with trio.move_on_after(_LONGEST_DELAY):
            seen: object = None
            while seen != (seen := activity()) and not self._is_due.is_set():
                with trio.move_on_after(_IDLE_SECONDS):
                    await self._is_due.wait()
        self._begin()

    def _begin(self) -> None:
        self._deadline = min(self._deadline, trio.current_time() + _LONGEST_SECONDS)
        self._is_due.set()

    def end(self) -> None:
        self._is_over.set()

    async def hold_up(self, caller: int) -> None:
        is_pending = not self._is_over.is_set() and trio.current_time() < self._deadline
        if is_pending and needs_history(await git_command_of(caller)):
            self._begin()
            with trio.move_on_at(self._deadline):
                await self._is_over.wait()
