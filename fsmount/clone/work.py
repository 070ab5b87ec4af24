"""Finds what would be lost with a clone. It only reads the clone's directory, in any format."""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from cas.errors import CasError, explained
from cas.sources.git.tree_object import SUBMODULE_MODE
from cas.util.deep_paths import call_at, paths_below
from fsmount.clone.creation import base_of
from fsmount.clone.inspection import inspecting, is_git_directory
from fsmount.clone.removal import is_partly_removed
from fsmount.clone.state import Repository, State
from fsmount.clone.stored_tree import Shown, StoredTree
from fsmount.edits.upper import Upper
from fsmount.plan.places import CLONE_FOLDER

_IN_GIT_DIRECTORY = re.compile(rb"/(upper/(.*/)?\.git|clone/git|clone/removed\.git)/", re.DOTALL)
_LINK_TO_MODULE = re.compile(r"/(?:\.git|clone/git)/(modules/.+)")

_Cloned = dict[Path, Repository]  # By the real paths of their git directories.


@dataclass
class Work:
    """Counts what only this clone has, with its submodules and any other repository in it."""

    unpushed_commits: int = 0
    stashes: int = 0
    uncommitted_files: int = 0
    added_work_trees: int = 0
    problem: str | None = None  # Why there may be more.

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def __str__(self) -> str:
        counts = (
            (self.unpushed_commits, "unpushed commit", "s"),
            (self.stashes, "stash", "es"),
            (self.uncommitted_files, "uncommitted file", "s"),
            (self.added_work_trees, "added work tree", "s"),
        )
        parts = [f"{n:,} {noun}{plural * (n > 1)}" for n, noun, plural in counts if n]
        parts += [f"work that cannot be counted ({self.problem})"] if self.problem else []
        return ", ".join(parts) or "none"


def url_of(directory: Path) -> str | None:
    with suppress(OSError, CasError):
        return State.load(directory / CLONE_FOLDER).repository.url
    return None


def disk_bytes(directory: Path) -> int:
    """Counts a file with several names once. What cannot be read is left out."""
    blocks = {}
    with suppress(OSError):
        for path, _ in paths_below(directory):
            with suppress(OSError):
                status = call_at(os.lstat, path)
                blocks[status.st_ino] = status.st_blocks
    return 512 * sum(blocks.values())


async def work_in(directory: Path) -> Work:
    """Blocks on the disk, so it is for commands and not for the daemon."""
    work = Work()
    try:
        if not is_partly_removed(directory):
            top = State.load(directory / CLONE_FOLDER).repository
            found = list(_heads_and_links(directory))
            folder = directory / CLONE_FOLDER
            cloned = {(folder / e.git_directory).resolve(): e for e in top.with_submodules()}
            await _count_in_git_directories(work, directory, cloned, found)
            with closing(Upper(directory)) as upper, upper.directories() as directories:
                tree = await StoredTree.load(directories, folder, top)
                work.uncommitted_files = len(await _Edits(directory, tree, cloned).in_all(found))
    except (OSError, CasError) as error:
        work.problem = str(explained(error))
    return work


def _heads_and_links(directory: Path) -> Iterator[bytes]:
    """Yields each `HEAD` and `.git`, by a path such as /upper/.git."""
    start = len(os.fsencode(directory))
    return (
        path[start:] for path, _ in paths_below(directory) if path.endswith((b"/HEAD", b"/.git"))
    )


async def _count_in_git_directories(
    work: Work, directory: Path, cloned: _Cloned, found: list[bytes]
) -> None:
    """A submodule's git directory counts even if its work tree has gone."""
    for head in filter(_IN_GIT_DIRECTORY.match, found):
        if head.endswith(b"/HEAD") and is_git_directory(
            path := (directory / os.fsdecode(head[1:])).parent
        ):
            with inspecting(path) as inspection:
                known = [cloned[path].commit.id] if path in cloned else []
                work.unpushed_commits += await inspection.unpushed_commits(known)
                work.stashes += await inspection.stashes()
                work.added_work_trees += inspection.added_work_trees()


class _Edits:
    """Finds the places at which a work tree or an index differs from its `HEAD`."""

    def __init__(self, directory: Path, tree: StoredTree, cloned: _Cloned) -> None:
        self._folder, self._upper = directory / CLONE_FOLDER, directory / "upper"
        self._tree = tree
        self._cloned = cloned
        self._pending = {b""}  # The places of work trees.

    async def in_all(self, found: list[bytes]) -> set[bytes]:
        links = (re.fullmatch(rb"/upper(.*)/\.git", each, re.DOTALL) for each in found)
        self._pending.update(link[1] for link in links if link)
        edits, done = set[bytes](), set[bytes]()
        while self._pending:
            if (place := self._pending.pop()) in done:
                continue
            done.add(place)
            git_directory = await self._git_directory_at(place)
            if git_directory and is_git_directory(git_directory):
                edits |= await self._in_work_tree(place, git_directory)
            elif not place:
                raise CasError("its .git has been removed")
            elif await self._tree.has_own_entries(place):
                edits.add(place)
        return edits

    def _on_disk(self, place: bytes) -> Path:
        return self._upper / os.fsdecode(place[1:])

    async def _git_directory_at(self, place: bytes) -> Path | None:
        shown, path = await self._tree.at(place + b"/.git"), self._on_disk(place + b"/.git")
        if shown and shown.is_directory:
            return path
        if not place:
            return self._folder / "git"
        if shown is None or shown.id:
            return shown and self._folder / os.fsdecode(shown.id)
        return self._named_in(path)

    def _named_in(self, path: Path) -> Path | None:
        """Follows a `.git` file."""
        if path.is_symlink() or not path.is_file():
            return None
        named = os.fsdecode(path.read_bytes()).removeprefix("gitdir: ").rstrip("\r\n")
        target = Path(os.path.normpath(path.parent / named))
        if target.is_relative_to(self._upper):
            return target
        # It leads through the mount point, or in format 1, out of the mount.
        module = _LINK_TO_MODULE.search(named)
        return self._folder / "git" / module[1] if module else None

    def _base_for(self, git_directory: Path) -> Path | None:
        repository = self._cloned.get(git_directory.resolve())
        return base_of(self._folder, repository.number) if repository else None

    async def _in_work_tree(self, place: bytes, git_directory: Path) -> set[bytes]:
        prefix, present, absent = place + b"/", set[bytes](), set[bytes]()
        work_tree = self._on_disk(place) if await self._tree.has_own_entries(place) else None
        with inspecting(git_directory, work_tree) as inspection:
            if base := self._base_for(git_directory):
                # `git gc` drops the ignore rules and attributes, as the mount offers them.
                inspection.borrow_objects(base)
            changed = set(await inspection.staged())
            for path, mode, object_id, is_sparse in await inspection.index():
                shown = await self._tree.at(prefix + path)
                if shown and stat.S_ISLNK(shown.mode) and not shown.id:
                    # git would compare it with the blob, which only the origin may have.
                    shown = self._tree.link_at(prefix + path, like=object_id)
                is_own = shown and not shown.id and mode != SUBMODULE_MODE
                (present if is_own else absent).add(path)
                if shown and shown.is_directory and mode == SUBMODULE_MODE:
                    self._pending.add(prefix + path)
                elif not is_own and shown != Shown(mode, object_id) and (shown or not is_sparse):
                    changed.add(path)
            if work_tree:
                for path in await inspection.modified_and_untracked(present, absent):
                    if await self._tree.at(prefix + path.rstrip(b"/")):  # It is no whiteout.
                        changed.add(path.rstrip(b"/"))
        return {prefix + path for path in changed}
