"""Gives `git diff COMMIT` an index of its own, where git is older than 2.44.

From 2.32 to 2.42.0, that command skips the `lstat` of a file that the monitor calls unchanged, and
then reads the result all the same. About one run in 16 shows every file as deleted. The other
versions before 2.44 do call `lstat`, and so fetch every file. All of them pass over an entry that
is marked as assume-unchanged. In the real index that mark would hide later edits, so it is made
in a copy, and for this one process `.git` leads to a directory with the copy.
"""

import logging
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import trio

from cas.errors import CasError, explained
from cas.sources.git import program
from cas.tree import Symlink
from cas.util.linux import pidfd_open
from cas.util.threads import entered_blocking, run_blocking
from fsmount.clone.callers import Invocation, git_command_of, invocation_of
from fsmount.clone.old_git.diff_command import (
    compared_commit,
    may_run_diff_program,
    possible_commits,
)
from fsmount.clone.old_git.private_directory import PrivateDirectory, private_directory
from fsmount.clone.start_directory import StartDirectory
from fsmount.clone.state import Repository
from fsmount.edits.redirects import Redirects

log = logging.getLogger(__name__)

_FIRST_SOUND_VERSION = (2, 44)
_LOOK_SECONDS = 5.0  # The kernel makes us wait for a process that is in a page fault.
# For git to read the index. It may then sit in a pager, and a redirect slows every other git.
_READING_SECONDS = 10.0


class PrivateIndexes:
    """Those of a clone and its submodules."""

    def __init__(
        self, folder: Path, mount_point: Path, redirects: Redirects, nursery: trio.Nursery
    ) -> None:
        self._new = partial(_DotGit, folder, mount_point, redirects, nursery)
        self._by_work_tree: dict[Path, _DotGit] = {}

    async def start(self, repositories: Iterable[Repository], start: StartDirectory) -> None:
        is_needed = await _is_git_affected()
        for each in map(self._new, repositories):
            await run_blocking(partial(shutil.rmtree, each.scratch, ignore_errors=True))
            if is_needed:
                self._by_work_tree[each.work_tree] = each
                await each.start()
        if is_needed:
            start.listeners.append(self._prepare)

    async def _prepare(self, caller: int) -> None:
        """git has changed to the top of its work tree by now."""
        found = await _concerned(caller)
        if found and (dot_git := self._by_work_tree.get(found.directory)):
            with _failure_logged():
                await dot_git.prepare(caller, found)


@dataclass
class _Process:
    """A git that has a private directory."""

    directory: PrivateDirectory
    redirected: trio.CancelScope  # It is shown the directory for as long as this lasts.
    is_prepared: bool = False


class _DotGit:
    """The `Redirect` of one repository's `.git`."""

    def __init__(
        self,
        folder: Path,
        mount_point: Path,
        redirects: Redirects,
        nursery: trio.Nursery,
        repository: Repository,
    ) -> None:
        self.scratch = folder / str(repository.number) / "private"
        self.work_tree = mount_point / repository.path
        self._directory = folder / repository.git_directory
        self._path = f"/{repository.path}.git"
        self._id_bytes = len(repository.commit.id) // 2
        # There `.git` is a file, which git reads once, and before it passes the start directory.
        self._is_submodule = bool(repository.path)
        self._redirects = redirects
        self._nursery = nursery
        self._processes: dict[int, _Process] = {}

    async def start(self) -> None:
        self._redirects.add(self._path, self)
        await self._redirects.forget_answer(self._path)

    @property
    def is_active(self) -> bool:
        shown = (not each.redirected.cancel_called for each in self._processes.values())
        return self._is_submodule or any(shown)

    async def link_for(self, caller: int, text: bytes | None) -> Symlink | None:
        """It must not use the mount, as a lookup holds a lock on its directory."""
        if text is not None and not self._is_named_by(text):
            return None
        if self._is_submodule and caller not in self._processes:
            found = await _concerned(caller)
            if found and found.directory.is_relative_to(self.work_tree):
                with _failure_logged():
                    await self._nursery.start(self._follow, caller)
        process = self._processes.get(caller)
        if process is None or process.redirected.cancel_called:
            return None
        return Symlink(os.fsencode(process.directory.path))

    def _is_named_by(self, text: bytes) -> bool:
        """`--recurse-submodules` writes a submodule's `.git` anew."""
        named = os.fsdecode(text).removeprefix("gitdir: ").rstrip("\n")
        return self._is_submodule and _normal(self.work_tree / named) == self._directory

    async def prepare(self, caller: int, invocation: Invocation) -> None:
        """git passes the start directory each time that it reads its settings."""
        if caller not in self._processes and not self._is_submodule:
            await self._nursery.start(self._follow, caller)
        process = self._processes.get(caller)
        if process is None or process.is_prepared:
            return
        process.is_prepared, seconds = True, 0.0
        try:
            if await self._mark(process.directory, invocation):
                await self._redirects.forget_answer(self._path)
                seconds = _READING_SECONDS
        finally:
            if not self._is_submodule:
                process.redirected.deadline = trio.current_time() + seconds

    async def _mark(self, private: PrivateDirectory, invocation: Invocation) -> bool:
        if _normal(self.work_tree / (invocation.work_tree or "")) != self.work_tree:
            return False  # The monitor knows nothing of that one.
        if not (commit := await compared_commit(self._directory, invocation.command)):
            return False
        differing = []
        # For a marked entry, such a program would be given a temporary file to edit.
        if await may_run_diff_program(self._directory, invocation):
            differing = [*{"--merge-base"}.intersection(invocation.command), commit]
        index = os.path.basename(invocation.variables.get("GIT_INDEX_FILE", "index"))
        await private.mark_unchanged(index, self.work_tree, self._id_bytes, differing)
        return True

    async def _follow(self, caller: int, task_status: trio.TaskStatus[None]) -> None:
        """Keeps a private directory until the process has ended."""
        with ExitStack() as exits:
            exits.callback(os.close, ended := pidfd_open(caller))
            async with entered_blocking(private_directory(self._directory, self.scratch)) as made:
                self._processes[caller] = process = _Process(made, trio.CancelScope())
                try:
                    task_status.started()
                    with process.redirected:
                        await trio.lowlevel.wait_readable(ended)
                    await trio.lowlevel.wait_readable(ended)
                finally:
                    del self._processes[caller]


def _normal(path: Path) -> Path:
    return Path(os.path.normpath(path))


async def _is_git_affected() -> bool:
    """It goes by our own git, as to ask the caller's would run a program of the caller's choice."""
    done = await program.try_git(None, "--version")
    found = re.search(rb"(\d+)\.(\d+)", done.output)
    return not found or (int(found[1]), int(found[2])) < _FIRST_SOUND_VERSION


async def _concerned(caller: int) -> Invocation | None:
    """None unless the thread is a git that may need a private index."""
    with trio.move_on_after(_LOOK_SECONDS):
        if possible_commits(await git_command_of(caller)):
            return await invocation_of(caller)
    return None


@contextmanager
def _failure_logged() -> Iterator[None]:
    """The command goes on with the real index."""
    try:
        yield
    except (ProcessLookupError, FileNotFoundError):  # It has ended, or its index is elsewhere.
        pass
    except (CasError, OSError) as error:
        log.warning("'git diff' may show files as deleted that are not: %s", explained(error))
