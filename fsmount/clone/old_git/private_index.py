"""Gives `git diff COMMIT` an index of its own, where git may be older than 2.44.

From 2.32 to 2.42.0, that command skips the `lstat` of a file that the monitor calls unchanged, and
then reads the result all the same. About one run in 16 shows every file as deleted. The other
versions before 2.44 do call `lstat`, and so fetch every file. All of them pass over an entry that
is marked as assume-unchanged. In the real index that mark would hide later edits, so it is made
in a copy, which this one process finds under the index's name, and may not write back.
"""

import logging
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from cas.errors import CasError, explained
from cas.sources.git import program
from cas.util.linux import identity_of
from cas.util.threads import run_blocking
from fsmount.clone.callers import Invocation
from fsmount.clone.monitor import Monitor
from fsmount.clone.old_git.diff_command import (
    compared_commit,
    may_run_diff_program,
    possible_commits,
)
from fsmount.clone.old_git.marking import marked_copy
from fsmount.clone.operations import Made

log = logging.getLogger(__name__)

_FIRST_SOUND_VERSION = (2, 44)


class PrivateIndexes:
    """Those of a clone and its submodules."""

    def __init__(self, folder: Path) -> None:
        self._scratch = folder / "private"
        self._is_own_git_sound: bool | None = None
        self._marking = trio.Lock()

    async def concerns(self, command: Sequence[str], caller: int) -> bool:
        """Whether the thread is a git that may need a private index."""
        return bool(possible_commits(command)) and not await self._is_sound(caller)

    async def _is_sound(self, caller: int) -> bool:
        """Only our own git is asked, as another would be a program of the caller's choice."""
        if self._is_own_git_sound is None:
            found = re.search(rb"(\d+)\.(\d+)", (await program.try_git(None, "--version")).output)
            version = (int(found[1]), int(found[2])) if found else (0, 0)
            self._is_own_git_sound = version >= _FIRST_SOUND_VERSION
        return self._is_own_git_sound and await run_blocking(_runs_our_git, caller)

    async def copy(self, index: Path, monitor: Monitor, invocation: Invocation) -> Made | None:
        """Returns None, for the real index, also if anything fails."""
        try:
            async with self._marking:
                return await self._copy(index, monitor, invocation)
        except FileNotFoundError:  # There is no index.
            pass
        except (CasError, OSError) as error:
            log.warning("'git diff' may show files as deleted that are not: %s", explained(error))
        return None

    async def _copy(self, index: Path, monitor: Monitor, invocation: Invocation) -> Made | None:
        directory, differing = index.parent, []
        if not (commit := await compared_commit(directory, invocation.command)):
            return None
        # For a marked entry, such a program would be given a temporary file to edit.
        if await may_run_diff_program(directory, invocation):
            differing = [*{"--merge-base"}.intersection(invocation.command), commit]
        discard = partial(shutil.rmtree, self._scratch, ignore_errors=True)
        await run_blocking(discard)
        try:
            return await marked_copy(index, self._scratch, monitor, len(commit) // 2, differing)
        finally:
            await run_blocking(discard)


def _runs_our_git(caller: int) -> bool:
    with suppress(OSError):
        return identity_of(f"/proc/{caller}/exe") == identity_of(shutil.which("git") or "")
    return False
