"""Gives `git diff COMMIT` an index of its own, where git is older than 2.44.

From 2.32 to 2.42.0, that command skips the `lstat` of a file that the monitor calls unchanged, and
then reads the result all the same. About one run in 16 shows every file as deleted. The other
versions before 2.44 do call `lstat`, and so fetch every file. All of them pass over an entry that
is marked as assume-unchanged. In the real index that mark would hide later edits, so it is made
in a copy, and for this one process `.git` leads to a directory with the copy.
"""

import logging
import math
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import trio

from cas.errors import CasError, explained
from cas.sources.git import program
from cas.tree import Symlink
from cas.util.threads import entered_blocking, run_blocking
from fsmount.clone.callers import Surroundings, git_command_of, surroundings_of
from fsmount.clone.private_directory import PrivateDirectory, private_directory
from fsmount.clone.start_directory import StartDirectory
from fsmount.clone.state import Repository
from fsmount.edits.redirects import Redirects

log = logging.getLogger(__name__)

_FIRST_SOUND_VERSION = (2, 44)
_LOOK_SECONDS = 5.0  # The kernel makes us wait for a process that is in a page fault.
# git reads the index as it starts, but may then sit in a pager, and a redirect slows every git.
_REDIRECT_SECONDS = 30.0


def may_compare_work_tree_with_commit(command: Sequence[str]) -> bool:
    name, *arguments = command or [""]
    named = arguments[: arguments.index("--")] if "--" in arguments else arguments
    if {"--cached", "--staged", "--no-index"}.intersection(named):
        return False
    if name == "diff":
        return any(not word.startswith("-") for word in named)
    return name == "diff-index" or (name, *named[:1]) == ("submodule--helper", "summary")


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
                await dot_git.prepare(caller, found.variables)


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
        self._shown: dict[int, PrivateDirectory] = {}  # By process.
        self._prepared: set[int] = set()

    async def start(self) -> None:
        self._redirects.add(self._path, self)
        await self._redirects.forget_answer(self._path)

    @property
    def is_active(self) -> bool:
        return self._is_submodule or bool(self._shown)

    async def link_for(self, caller: int) -> Symlink | None:
        """It must not use the mount, as a lookup holds a lock on its directory."""
        if self._is_submodule and caller not in self._shown:
            found = await _concerned(caller)
            if found and found.directory.is_relative_to(self.work_tree):
                with _failure_logged():
                    await self._nursery.start(self._show, caller)
        shown = self._shown.get(caller)
        return Symlink(os.fsencode(shown.path)) if shown else None

    async def prepare(self, caller: int, variables: Mapping[str, str]) -> None:
        """git passes the start directory each time that it reads its settings."""
        if caller in self._prepared:
            return
        if not self._is_submodule:
            await self._nursery.start(self._show, caller)
        if not (shown := self._shown.get(caller)):
            return
        self._prepared.add(caller)
        await self._redirects.forget_answer(self._path)
        index = os.path.basename(variables.get("GIT_INDEX_FILE", "index"))
        # For a marked entry, a difftool would be given a temporary file to edit.
        if variables.get("GIT_EXTERNAL_DIFF") == "git-difftool--helper":
            await shown.drop_monitor(index)
        else:
            await shown.mark_unchanged(index, self._id_bytes)

    async def _show(self, caller: int, task_status: trio.TaskStatus[None]) -> None:
        """The directory stays until the process has ended."""
        with ExitStack() as exits:
            exits.callback(os.close, process := os.pidfd_open(caller))
            making = private_directory(self._directory, self.work_tree, self.scratch)
            async with entered_blocking(making) as self._shown[caller]:
                task_status.started()
                with trio.move_on_after(math.inf if self._is_submodule else _REDIRECT_SECONDS):
                    await trio.lowlevel.wait_readable(process)
                del self._shown[caller]
                await trio.lowlevel.wait_readable(process)
                self._prepared.discard(caller)


async def _is_git_affected() -> bool:
    """It goes by our own git, as to ask the caller's would run a program of the caller's choice."""
    done = await program.run(["git", "--version"], program.environment(None))
    found = re.search(rb"(\d+)\.(\d+)", done.output)
    return not found or (int(found[1]), int(found[2])) < _FIRST_SOUND_VERSION


async def _concerned(caller: int) -> Surroundings | None:
    """None unless the thread is a git that should have a private index."""
    with trio.move_on_after(_LOOK_SECONDS):
        if may_compare_work_tree_with_commit(await git_command_of(caller)):
            return await surroundings_of(caller)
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
