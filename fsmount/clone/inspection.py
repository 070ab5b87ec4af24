"""Asks git about a git directory without changing it, and without its mount or its origin."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from cas.errors import CasError
from cas.sources.git.program import git

_COPIED = ("HEAD", "index")
_LINKED = ("refs", "packed-refs", "reftable", "shallow", "logs", "info", "worktrees")
# An include may lead into the mount, and a remote would be asked for missing objects.
_UNWANTED_SECTION = re.compile(rb"(?mi)^\s*\[(?=include|remote\b)")
_SETTINGS = b"""
[core]
splitIndex = false
sparseCheckout = false
untrackedCache = false
ignoreStat = false
"""
_LEFT_DETACHED = re.compile(rb"(?m)^checkout: moving from ([0-9a-f]{40,64}) to ")
_AUTOSTASHES = ("MERGE_AUTOSTASH", "rebase-merge/autostash", "rebase-apply/autostash")


class IndexEntry(NamedTuple):
    """A line of `git ls-files --stage`."""

    path: bytes
    mode: int
    id: bytes
    is_sparse: bool  # Whether it is meant to be absent.


class Inspection:
    """Runs git in a stand-in for a git directory, with its own index and not its alternate.

    It blocks on the disk, so it is for commands and not for the daemon.
    """

    def __init__(self, original: Path, scratch: Path, work_tree: Path | None) -> None:
        self._original = original
        self._path = scratch / "git"
        self._fetched = scratch / "fetched"
        self._work_tree = work_tree or scratch / "empty"
        for each in (self._path / "objects", self._fetched / "pack", scratch / "empty"):
            each.mkdir(parents=True)
        self._fill()

    def _fill(self) -> None:
        original, path = self._original, self._path
        for name in _COPIED:
            with suppress(FileNotFoundError):
                shutil.copy2(original / name, path)  # The index's time says what git may trust.
        config = _UNWANTED_SECTION.sub(b"[unused-", (original / "config").read_bytes())
        (path / "config").write_bytes(config + _SETTINGS)
        objects = (each for each in (original / "objects").iterdir() if each.name != "info")
        for each in (*map(original.joinpath, _LINKED), *original.glob("sharedindex.*"), *objects):
            if each.exists():
                (path / each.relative_to(original)).symlink_to(each)
        for mark in original.glob("objects/pack/*.promisor"):
            for each in map(mark.with_suffix, (".pack", ".idx")):
                (self._fetched / "pack" / each.name).symlink_to(each)

    def borrow_objects(self, other: Path) -> None:
        """Lets git find objects in another git directory too."""
        (self._path / "borrowed").symlink_to(other / "objects")
        (self._path / "objects/info").mkdir()
        (self._path / "objects/info/alternates").write_text("../borrowed\n")

    async def _git(self, *arguments: str, given: bytes = b"", **variables: str) -> bytes:
        variables["GIT_WORK_TREE"] = str(self._work_tree)
        return await git(self._path, *arguments, given=given, variables=variables)

    async def _paths(self, command: str, *options: str) -> list[bytes]:
        return (await self._git(command, "-z", *options)).split(b"\0")[:-1]

    async def unpushed_commits(self, cloned: Iterable[str]) -> int:
        """Counts those that no remote is known to have. It does have the `cloned` ones."""
        log = b""
        with suppress(CasError):  # The branch has no commit yet.
            log = await self._git("log", "--walk-reflogs", "--no-show-signature", "--format=%gs")
        known = [f"^{each}".encode() for each in cloned]

        async def commits(tips: list[bytes], *refs: str) -> set[bytes]:
            options = "--ignore-missing", "--stdin", *refs, "--not", "--remotes"
            given = b"".join(each + b"\n" for each in (*tips, *known))
            return set((await self._git("rev-list", *options, given=given)).split())

        await self._git("for-each-ref", "--format=%(objecttype)")  # It fails on a lost commit.
        on_branches = await commits([], "--branches")
        others = await commits(_LEFT_DETACHED.findall(log), "--exclude=refs/stash", "--all")
        return len(on_branches | await self._made_here(others - on_branches))

    async def _made_here(self, commits: set[bytes]) -> set[bytes]:
        """Leaves out what was fetched, as the origin may have a tag that is on no branch."""
        if not commits:
            return commits
        given, objects = b"\n".join(commits) + b"\n", str(self._fetched)
        said = await self._git(
            "cat-file", "--batch-check", given=given, GIT_OBJECT_DIRECTORY=objects
        )
        return set(re.findall(rb"(?m)^(\w+) missing$", said))

    async def stashes(self) -> int:
        count = sum((self._original / name).exists() for name in _AUTOSTASHES)
        if await self._git("for-each-ref", "refs/stash"):
            count += max(1, int(await self._git("rev-list", "-g", "--count", "refs/stash", "--")))
        return count

    def added_work_trees(self) -> int:
        return len(list(self._original.glob("worktrees/*/HEAD")))

    async def index(self) -> list[IndexEntry]:
        entries = []
        for line in await self._paths("ls-files", "--stage", "-t"):
            about, _, path = line.partition(b"\t")
            tag, mode, object_id, _ = about.split()
            entries.append(IndexEntry(path, int(mode, 8), object_id, tag == b"S"))
        return entries

    async def staged(self) -> list[bytes]:
        try:
            await self._git("rev-parse", "--verify", "HEAD")
        except CasError:  # The branch has no commit yet.
            return await self._paths("ls-files")
        options = "--cached", "--name-only", "--ignore-submodules=none"
        return await self._paths("diff-index", *options, "HEAD", "--")

    async def modified_and_untracked(self, present: set[bytes], absent: set[bytes]) -> list[bytes]:
        """Looks only at the `present` files. git takes any rules in the others from the index."""
        unmerged = {each.partition(b"\t")[2] for each in await self._paths("ls-files", "-u")}
        for option, paths in (
            ("--skip-worktree", absent),
            ("--no-skip-worktree", present),  # These two would hide an edit.
            ("--no-assume-unchanged", present),
        ):
            if given := b"".join(each + b"\0" for each in paths - unmerged):
                await self._git("update-index", option, "-z", "--stdin", given=given)
        await self._git("update-index", "-q", "--unmerged", "--ignore-submodules", "--refresh")
        modified = await self._paths("diff-files", "--name-only", "--ignore-submodules")
        return modified + await self._paths("ls-files", "--others", "--exclude-standard")


def is_git_directory(path: Path) -> bool:
    return os.path.isfile(path / "HEAD") and os.path.isdir(path / "objects")


@contextmanager
def inspecting(git_directory: Path, work_tree: Path | None = None) -> Iterator[Inspection]:
    with TemporaryDirectory(prefix="fsmount-inspection-") as scratch:
        yield Inspection(git_directory, Path(scratch), work_tree)
