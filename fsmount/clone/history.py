"""Fetches a clone's commits and trees, and adds them to the user's git directory.

The fetch goes to a repository of its own, so that it holds no lock that the user's git may need.
"""

import os
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path

from cas.errors import CasError, UnavailableError
from cas.fetching.retry import StallTimer, retrying
from cas.sources.git.clone import Clone
from cas.sources.git.source import GitSource
from cas.util.durable import sync_directory, write_whole
from cas.util.threads import run_blocking
from fsmount.clone import git_directory
from fsmount.clone.git_directory import git
from fsmount.clone.state import Repository

_ORIGIN = "refs/remotes/origin/"


class History:
    """That of one repository."""

    def __init__(
        self, folder: Path, repository: Repository, source: GitSource, depth: int | None
    ) -> None:
        self._repository = repository
        self._source = source
        self._depth = None if repository.path else depth  # As in git, not for submodules.
        self._directory = folder / repository.git_directory
        self._draft = Clone(folder / str(repository.number) / "history.git")
        self._mark = self._draft.path.with_name("has-history")
        self._before: set[bytes] | None = None

    def is_needed(self) -> bool:
        return not self._mark.exists() and self._directory.is_dir()

    async def fetch(self) -> None:
        source = self._source
        limits = source.context.timeout, source.transport.name
        if self._before is None:  # Or it has been fetched, and only adding it failed.
            self._before = await retrying(self._attempt, *limits)
        await run_blocking(partial(git_directory.link_objects, self._draft.path, self._directory))
        deepen = partial(self._deepen, self._before)
        await retrying(lambda _: run_blocking(deepen), *limits)
        await self._add_refs()
        await run_blocking(partial(write_whole, self._mark, b""))
        await run_blocking(partial(shutil.rmtree, self._draft.path))

    async def _attempt(self, timer: StallTimer) -> set[bytes]:
        """Returns the commits at which the history ended before."""
        draft, repository, depth = self._draft, self._repository, self._depth
        await run_blocking(partial(draft.create, self._source.clone.hash_name or "sha1"))
        await run_blocking(partial(git_directory.copy_history, self._source.clone, draft.path))
        await git(draft.path, "update-ref", "refs/cloned", repository.commit.id)
        before = await run_blocking(partial(_shallow_commits, draft.path))
        options = ["--filter=blob:none" if repository.is_partial else "--no-filter"]
        wanted = [git_directory.followed_refs(repository, depth)]
        if not depth:
            wanted.append("+refs/tags/*:refs/tags/*")
        elif not repository.branch and not repository.tag:
            wanted = [f"+{repository.commit.id}:refs/cloned"]
        if before:
            options.append(f"--depth={depth}" if depth else "--unshallow")
        fetch = self._source.transport.fetch
        await fetch(draft.path, options, wanted, timer.advance, follow_tags=bool(depth))
        return before

    def _deepen(self, before: set[bytes]) -> None:
        """Under git's own lock. If the user has moved the boundary meanwhile, it stays there."""
        shallow, lock = self._directory / "shallow", self._directory / "shallow.lock"
        try:
            lock.touch(exist_ok=False)
        except FileExistsError:
            raise UnavailableError(f"another git holds {lock}") from None
        try:
            current, after = map(_shallow_commits, (self._directory, self._draft.path))
            if before <= current:
                if commits := sorted(current - before | after):
                    write_whole(shallow, b"".join(each + b"\n" for each in commits))
                else:
                    shallow.unlink(missing_ok=True)
                    sync_directory(self._directory)
        finally:
            lock.unlink()

    async def _add_refs(self) -> None:
        """Only those that are not there: what the user has made or fetched is newer."""
        directory = self._directory
        fetched, present = await _refs(self._draft.path), await _refs(directory)
        names = set(present) | {name[:at] for name in present for at in _slashes(name)}
        new = {
            name: object_id
            for name, object_id in fetched.items()
            if name not in names and not any(name[:at] in present for at in _slashes(name))
        }
        lines = os.fsencode("".join(f"create {name} {value}\n" for name, value in new.items()))
        message = f"clone: from {self._repository.url}"
        await git(directory, "update-ref", "-m", message, "--stdin", given=lines)
        default = self._repository.default_branch
        if default and _ORIGIN + default in fetched and _ORIGIN + "HEAD" not in present:
            await git_directory.name_default_branch(directory, default)
            if self._repository.path:  # A submodule is detached only after it has been cloned.
                with suppress(CasError):  # The user has been quicker.
                    await git(directory, "branch", "--track", default, _ORIGIN + default)
        with suppress(CasError):  # It only saves time later.
            await git(directory, "pack-refs")


def _slashes(name: str) -> list[int]:
    return [at for at, character in enumerate(name) if character == "/"]


async def _refs(directory: Path) -> dict[str, str]:
    pattern = "--format=%(refname) %(objectname)"
    output = os.fsdecode(await git(directory, "for-each-ref", pattern, "refs/tags/", _ORIGIN))
    return dict(line.split(" ") for line in output.split("\n") if line)


def _shallow_commits(directory: Path) -> set[bytes]:
    try:
        return set((directory / "shallow").read_bytes().split())
    except FileNotFoundError:
        return set()
