"""Gives `git diff COMMIT` an index of its own, where git may be older than 2.44.

From 2.32 to 2.42.0, that command skips the `lstat` of a file that the monitor calls unchanged, and
then reads the result all the same. About one run in 16 shows every file as deleted. The other
versions before 2.44 do call `lstat`, and so fetch every file. All of them pass over an entry that
is marked as assume-unchanged. In the real index that mark would hide later edits, so it is made
in a copy, which this one process finds under the index's name, and may not write back.
"""

import logging
import os
import re
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio
from cachetools import TTLCache

from cas.errors import CasError, explained
from cas.sources.git import program
from cas.util.linux import identity_of
from cas.util.threads import run_blocking
from fsmount.clone.callers import Invocation, git_command_of, invocation_of
from fsmount.clone.monitor import Monitor
from fsmount.clone.old_git.diff_command import (
    compared_commit,
    may_run_diff_program,
    possible_commits,
)
from fsmount.clone.old_git.marking import marked_copy
from fsmount.clone.operations import Made
from fsmount.clone.state import Repository

log = logging.getLogger(__name__)

_FIRST_SOUND_VERSION = (2, 44)
_LOOK_SECONDS = 5.0  # The kernel makes us wait for a process that is in a page fault.
_KEPT_COPIES, _KEPT_SECONDS = 4, 2.0  # The kernel asks twice as git opens the index.


class PrivateIndexes:
    """Those of a clone and its submodules."""

    def __init__(self, folder: Path, mount_point: Path) -> None:
        self._folder = folder
        self._mount_point = mount_point
        self._is_own_git_sound: bool | None = None
        self._copies: TTLCache[tuple[int, int], Made | None] = TTLCache(_KEPT_COPIES, _KEPT_SECONDS)
        self._marking = trio.Lock()

    async def concerns(self, caller: int) -> bool:
        """Whether the thread is a git that may need a private index."""
        with trio.move_on_after(_LOOK_SECONDS):
            return bool(possible_commits(await git_command_of(caller))) and (
                not await self._is_sound(caller)
            )
        return False

    async def _is_sound(self, caller: int) -> bool:
        """Only our own git is asked, as another would be a program of the caller's choice."""
        if self._is_own_git_sound is None:
            found = re.search(rb"(\d+)\.(\d+)", (await program.try_git(None, "--version")).output)
            version = (int(found[1]), int(found[2])) if found else (0, 0)
            self._is_own_git_sound = version >= _FIRST_SOUND_VERSION
        return self._is_own_git_sound and await run_blocking(_runs_our_git, caller)

    async def index_for(
        self, repository: Repository, monitor: Monitor, name: bytes, caller: int
    ) -> Made | None:
        """Returns None, for the real index, also if anything fails."""
        if not await self.concerns(caller) or not (invocation := await invocation_of(caller)):
            return None
        if os.fsdecode(name) != os.path.basename(
            invocation.variables.get("GIT_INDEX_FILE", "index")
        ):
            return None
        try:
            # git has changed to the top of its work tree by now. The monitor knows only one.
            top, device = await monitor.work_tree(), identity_of(self._mount_point)[0]
            if not top or await run_blocking(identity_of, f"/proc/{caller}/cwd") != (
                device,
                top.number,
            ):
                return None
            async with self._marking:
                if (key := (caller, repository.number)) in self._copies:
                    return self._copies.get(key)
                made = self._copies[key] = await self._copy(repository, monitor, name, invocation)
                return made
        except (ProcessLookupError, FileNotFoundError):  # It has ended, or has no index.
            pass
        except (CasError, OSError) as error:
            log.warning("'git diff' may show files as deleted that are not: %s", explained(error))
        return None

    async def _copy(
        self, repository: Repository, monitor: Monitor, name: bytes, invocation: Invocation
    ) -> Made | None:
        directory, differing = self._folder / repository.git_directory, []
        if not (commit := await compared_commit(directory, invocation.command)):
            return None
        # For a marked entry, such a program would be given a temporary file to edit.
        if await may_run_diff_program(directory, invocation):
            differing = [*{"--merge-base"}.intersection(invocation.command), commit]
        index, scratch = directory / os.fsdecode(name), self._folder / "private"
        discard = partial(shutil.rmtree, scratch, ignore_errors=True)
        await run_blocking(discard)
        try:
            return await marked_copy(index, scratch, monitor, len(commit) // 2, differing)
        finally:
            await run_blocking(discard)


def _runs_our_git(caller: int) -> bool:
    with suppress(OSError):
        return identity_of(f"/proc/{caller}/exe") == identity_of(shutil.which("git") or "")
    return False
