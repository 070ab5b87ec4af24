"""Fetches a clone's commits and trees, and adds them to the user's git directory.

The fetch goes to a repository of its own, so that it holds no lock that the user's git may need.
"""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cas.errors import CasError, UnavailableError
from cas.fetching.retry import StallTimer, retrying
from cas.sources.git.bare import BareRepository
from cas.sources.git.failures import ObjectRefusedError
from cas.sources.git.program import git
from cas.sources.git.source import GitSource
from cas.sources.git.steps import Step, fetch_step
from cas.sources.git.transport import BRANCHES_AND_TAGS
from cas.util.durable import sync_tree, write_whole
from cas.util.threads import run_blocking
from fsmount.clone import git_directory, refs
from fsmount.clone.creation import base_of
from fsmount.clone.mounted_directory import MountedDirectory
from fsmount.clone.state import Repository

_HEADS, _TAGS, _ORIGIN = "refs/heads/", "refs/tags/", "refs/remotes/origin/"


class _Fetched(NamedTuple):
    """What a fetch of the history has brought, beside objects."""

    earlier_ends: set[bytes]  # The commits at which the history ended before.
    refs: dict[str, str]  # Ids, by the names that the refs have in the clone.


class History:
    """Completes the history of one repository."""

    def __init__(
        self,
        folder: Path,
        directory: MountedDirectory,
        repository: Repository,
        source: GitSource,
        depth: int | None,
    ) -> None:
        self._repository = repository
        self._source = source
        self._depth = None if repository.path else depth  # As in git, not for submodules.
        self._directory = directory
        self._draft = BareRepository(folder / str(repository.number) / "history.git")
        self._mark = self._draft.path.with_name("has-history")
        self._base = BareRepository(base_of(folder, repository.number))
        self._fetched: _Fetched | None = None

    def is_needed(self) -> bool:
        return not self._mark.exists() and self._directory.exists()

    async def fetch(self) -> None:
        source = self._source
        limits = source.context.timeout, source.transport.name
        # If it has been fetched before, only adding it failed.
        fetched = self._fetched = self._fetched or await retrying(self._attempt, *limits)
        await self._directory.add_objects(self._draft.path)
        await retrying(lambda _: self._add(fetched), *limits)
        await run_blocking(sync_tree, self._directory.path)
        await run_blocking(write_whole, self._mark, b"")
        await run_blocking(shutil.rmtree, self._draft.path)

    async def _attempt(self, timer: StallTimer) -> _Fetched:
        draft, repository, depth = self._draft, self._repository, self._depth
        await run_blocking(draft.create, self._base.hash_name or "sha1")
        await run_blocking(git_directory.copy_history, self._base, draft.path)
        await git(draft.path, "update-ref", "refs/cloned", repository.commit.id)
        before = await run_blocking(_shallow_commits, draft.path)
        options = [f"--depth={depth}" if depth else "--unshallow"] if before else []
        # What worked for the commit. After a failure, no filter could mean every version of all.
        options += Step(filter="blob:none" if repository.is_partial else None).options
        transport = self._source.transport

        async def fetch(wanted: list[str], *more: str) -> None:
            await fetch_step(transport, draft.path, [*options, *more], wanted, timer.advance)

        if depth:
            wanted = git_directory.followed_refs(repository, depth)
            is_detached = not repository.branch and not repository.tag
            await fetch([repository.commit.id if is_detached else wanted])
            return _Fetched(before, await refs.read(draft.path, _TAGS, _ORIGIN))
        # By their ids, as git would write a file for each ref.
        listed = await transport.list_refs(BRANCHES_AND_TAGS, timer.advance)
        try:
            await fetch(sorted(set(listed.values())) or [repository.commit.id], "--no-tags")
        except ObjectRefusedError as error:  # A ref has moved since it was listed.
            raise UnavailableError(str(error)) from None
        return _Fetched(before, {_own_name(name): value for name, value in listed.items()})

    async def _add(self, fetched: _Fetched) -> None:
        async with self._directory.revised() as copy:
            await run_blocking(self._deepen, copy, fetched.earlier_ends)
            await self._add_refs(copy, fetched.refs)

    def _deepen(self, directory: Path, before: set[bytes]) -> None:
        """Moves the shallow boundary, unless the user has moved it."""
        current, after = map(_shallow_commits, (directory, self._draft.path))
        if before <= current:
            if commits := sorted(current - before | after):
                (directory / "shallow").write_bytes(b"".join(each + b"\n" for each in commits))
            else:
                (directory / "shallow").unlink(missing_ok=True)

    async def _add_refs(self, directory: Path, fetched: dict[str, str]) -> None:
        default = self._repository.default_branch
        present = await refs.read(directory, _TAGS, _ORIGIN)
        await refs.add(directory, fetched, present)
        if default and _ORIGIN + default in fetched and _ORIGIN + "HEAD" not in present:
            await git_directory.name_default_branch(directory, default)
            if self._repository.path:  # A submodule is detached only after it has been cloned.
                with suppress(CasError):  # The user has been quicker.
                    await git(directory, "branch", "--no-track", "--", default, _ORIGIN + default)


def _own_name(ref: str) -> str:
    return _ORIGIN + ref.removeprefix(_HEADS) if ref.startswith(_HEADS) else ref


def _shallow_commits(directory: Path) -> set[bytes]:
    try:
        return set((directory / "shallow").read_bytes().split())
    except FileNotFoundError:
        return set()
