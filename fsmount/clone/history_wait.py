"""Lets git commands that need the history wait for it, if it comes soon.

In a shallow repository they do not fail, but give other answers: `git describe` finds no tag, and
so a package gets the wrong version.
"""

import re
from collections.abc import Sequence

import trio

from fsmount.clone.callers import before_paths, git_command_of

_LONGEST_SECONDS = 10.0  # For all commands together: a shell's prompt may run one.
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
    """Holds up those commands as they start, from `begin` to `end`."""

    def __init__(self) -> None:
        self._deadline = 0.0
        self._is_over = trio.Event()

    def begin(self) -> None:
        self._deadline = trio.current_time() + _LONGEST_SECONDS

    def end(self) -> None:
        self._is_over.set()

    async def hold_up(self, caller: int) -> None:
        if not self._is_over.is_set() and trio.current_time() < self._deadline:
            with trio.move_on_at(self._deadline):
                if needs_history(await git_command_of(caller)):
                    await self._is_over.wait()
