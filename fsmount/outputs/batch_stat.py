"""Answers BatchStat, which is lstat of paths in one output tree."""

import errno
import os
import stat
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass

import trio

from cas.digest import HashFunction
from fsmount.edits.inodes import Inode
from fsmount.outputs.digests import OutputDigests
from fsmount.outputs.labels import check_of
from fsmount.outputs.messages import ABSENT, DIRECTORY, UNTOLD, file_answer, path_bytes
from fsmount.outputs.staged import StagedFile
from fsmount.outputs.tree import ENTRIES_PER_TURN, OutputTrees

_MOST_LINKS = 40


@dataclass
class Build:
    """A build that is under way."""

    name: bytes  # Of its tree.
    function: HashFunction
    aliases: Mapping[bytes, bytes]  # Absolute paths, each with the path in the tree that it is.
    is_sweeping: bool = True  # Until its first action has ended.

    def place(self, path: bytes) -> bytes:
        return b"/%b/%b" % (self.name, path)

    def inside(self, absolute: bytes) -> bytes | None:
        for alias in sorted(self.aliases, key=len, reverse=True):
            if absolute == alias or absolute.startswith(alias + b"/"):
                return self.aliases[alias] + absolute[len(alias) :]
        return None


class _LeavesTreeError(Exception):
    """Or leads round in a circle."""


class BatchStat:
    """A symlink is never told as one: Bazel crashes in the sweep if its target has changed."""

    def __init__(self, trees: OutputTrees, digests: OutputDigests) -> None:
        self._trees = trees
        self._digests = digests

    async def answer(self, build: Build, paths: Iterable[str]) -> bytes:
        answers = []
        directories: dict[bytes, Mapping[bytes, Inode]] = {}
        for count, path in enumerate(map(path_bytes, paths), 1):
            # Nearly every path is that of a stub where it was staged, which needs no system call.
            above, _, name = (place := build.place(path)).rpartition(b"/")
            if (children := directories.get(above)) is None:
                children = directories[above] = self._known_in(above)
            file = node.entry if (inode := children.get(name)) and (node := inode.lower) else None
            if isinstance(file, StagedFile) and file.check == check_of(place):
                answers.append(file_answer(file.content))
            else:
                answers.append(await self._answer(build, path))
            if count % ENTRIES_PER_TURN == 0:
                await trio.lowlevel.checkpoint()
        return b"".join(answers)

    def _known_in(self, place: bytes) -> Mapping[bytes, Inode]:
        children = self._trees.inodes.root.children or {}
        for name in place.split(b"/")[1:]:
            children = (children[name].children if name in children else None) or {}
        return children

    async def _answer(self, build: Build, path: bytes) -> bytes:
        try:
            with ExitStack() as held:
                inode = None if b"\0" in path else await self._resolve(build, path, held)
                if inode is None:
                    return ABSENT
                if inode.is_directory:
                    return DIRECTORY
                if not stat.S_ISREG(self._trees.inodes.status(inode).st_mode):
                    return UNTOLD
                digest = await self._digests.to_tell(
                    inode, build.place(path), build.function, is_sweeping=build.is_sweeping
                )
                return file_answer(digest) if digest else UNTOLD
        except _LeavesTreeError:
            return UNTOLD
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENAMETOOLONG):
                return ABSENT
            raise

    async def _resolve(self, build: Build, path: bytes, held: ExitStack) -> Inode | None:
        """Follows the symlinks in all but the last name."""

        async def find(directory: Inode, name: bytes) -> Inode | None:
            found = await self._trees.layer.find(directory, name)
            return found and held.enter_context(self._trees.holding(found))

        inode = top = await find(self._trees.inodes.root, build.name)
        pending, links = self._names(build, path), 0
        while inode and pending:
            name = pending.pop()
            if not inode.is_directory:
                return None
            if name == b"..":
                if inode is top:
                    raise _LeavesTreeError
                inode = inode.links[0][0]
            elif name not in (b"", b"."):
                directory, inode = inode, await find(inode, name)
                if inode and pending and (target := self._target(inode)):
                    if (links := links + 1) > _MOST_LINKS:
                        raise _LeavesTreeError
                    pending += self._names(build, target)
                    inode = top if target.startswith(b"/") else directory
        return inode

    def _names(self, build: Build, path: bytes) -> list[bytes]:
        """The last comes first."""
        inside = build.inside(path) if path.startswith(b"/") else path
        if inside is None:
            raise _LeavesTreeError
        return inside.split(b"/")[::-1]

    def _target(self, inode: Inode) -> bytes | None:
        inodes = self._trees.inodes
        if inode.is_directory or not stat.S_ISLNK(inodes.status(inode).st_mode):
            return None
        return os.readlink(b"", dir_fd=inodes.descriptor(inode))
