"""Decides when the history is fetched, and lets git commands that need it wait, if it comes soon.

In a shallow repository they do not fail, but give other answers: `git describe` finds no tag, and
so a package gets the wrong version. So one that goes on without the history is warned.
"""

import math
import re
from collections.abc import Callable, Sequence

import trio
from cachetools import TTLCache

from fsmount.clone.callers import before_paths, git_command_of, parent_of, tell

_LONGEST_SECONDS = 10.0  # For all commands together: a shell's prompt may run one.
_IDLE_SECONDS, _LONGEST_DELAY = 1.0, 30.0
_NEED_HISTORY = {
    *("annotate", "bisect", "blame", "branch", "checkout", "cherry", "cherry-pick", "describe"),
    *("fetch", "for-each-ref", "log", "merge", "merge-base", "name-rev", "pull", "push", "rebase"),
    *("rev-list", "revert", "shortlog", "show", "show-ref", "switch", "tag", "bundle", "replay"),
    *("fast-export", "filter-branch", "last-modified", "merge-tree", "range-diff", "show-branch"),
    *("request-pull", "upload-pack", "whatchanged", "worktree", "diff-tree", "format-patch"),
}
_TAKE_COMMITS = {"archive", "cat-file", "diff", "ls-tree", "reset", "restore", "rev-parse"}
_NEW_BRANCH = (["checkout", "-b"], ["switch", "-c"])
_WARNING = (
    "fsmount: warning: the history has not arrived, so git may see one commit and no tags; "
    "'fsmount status' says when it is complete\n"
)
_WARNED_KEPT, _WARNED_SECONDS = 256, 60.0


def needs_history(command: Sequence[str]) -> bool:
    name, *arguments = command or [""]
    if [word for word in command[:-1] if word != "-q"] in _NEW_BRANCH:
        return False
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
        self._is_complete = False
        self._warned: TTLCache[int, None] = TTLCache(_WARNED_KEPT, _WARNED_SECONDS)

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

    def end(self, *, is_complete: bool) -> None:
        self._is_complete = is_complete
        self._is_over.set()

    async def hold_up(self, caller: int) -> None:
        if self._is_complete or caller in self._warned:
            return
        if not needs_history(await git_command_of(caller)):
            return
        self._begin()
        with trio.move_on_at(self._deadline):
            await self._is_over.wait()
        if self._is_complete:
            return
        is_told = await parent_of(caller) in self._warned or await tell(caller, _WARNING)
        if not is_told:
            await self._is_over.wait()
            if not self._is_complete:
                await tell(caller, _WARNING, in_file=True)
        self._warned[caller] = None
