"""Answers BatchStat, which is lstat of paths in one output tree."""

import errno
import os
import stat
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import trio

from cas.digest import Digest, HashFunction
from fsmount.edits.inodes import Inode
from fsmount.outputs.digests import OutputDigests
from fsmount.outputs.labels import check_of
from fsmount.outputs.messages import ABSENT, DIRECTORY, UNTOLD, FileAnswers, path_bytes
from fsmount.outputs.staged import StagedFile
from fsmount.outputs.sweep import Sweep
from fsmount.outputs.tree import ENTRIES_PER_TURN, OutputTrees

_MOST_LINKS = 40
_MOST_ANSWER_BYTES = 4 << 20  # Bazel refuses more, before 8.8 and 9.2.
_MANY_PATHS = 16_000  # The answers for fewer fit, with any digest function.


@dataclass
class Build:
    """A build that is under way."""

    name: bytes  # Of its tree.
    function: HashFunction
    aliases: Mapping[bytes, bytes]  # Absolute paths, each with the path in the tree that it is.
    sweep: Sweep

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

    async def answer(self, build: Build, paths: Sequence[str]) -> bytes:
        answers, sweep = [], build.sweep
        file_answer = FileAnswers(is_brief=len(paths) > _MANY_PATHS).of
        spare_bytes = _MOST_ANSWER_BYTES - len(paths) * len(UNTOLD)
        directories: dict[bytes, Mapping[bytes, Inode]] = {}
        for count, path in enumerate(map(path_bytes, paths), 1):
            # Nearly every path is that of a stub where it was staged, which needs no system call.
            above, _, name = (place := build.place(path)).rpartition(b"/")
            if (children := directories.get(above)) is None:
                children = directories[above] = self._known_in(above)
            file = node.entry if (inode := children.get(name)) and (node := inode.lower) else None
            check = check_of(place)
            if not sweep.is_over:
                sweep.asked.add(check)
            if (
                isinstance(file, StagedFile)
                and isinstance(found := file.content, Digest)
                and file.check == check
                and place not in sweep.replacements
            ):
                answer = file_answer(found)
            else:
                other = await self._find(build, path, is_alone=len(paths) == 1)
                answer = file_answer(other) if isinstance(other, Digest) else other
            if (more_bytes := len(answer) - len(UNTOLD)) > spare_bytes:
                answer = UNTOLD  # Bazel then asks about this one alone.
            else:
                spare_bytes -= more_bytes
            answers.append(answer)
            if count % ENTRIES_PER_TURN == 0:
                await trio.lowlevel.checkpoint()
        return b"".join(answers)

    def _known_in(self, place: bytes) -> Mapping[bytes, Inode]:
        children = self._trees.inodes.root.children or {}
        for name in place.split(b"/")[1:]:
            children = (children[name].children if name in children else None) or {}
        return children

    async def _find(self, build: Build, path: bytes, *, is_alone: bool) -> Digest | bytes:
        """Returns a file's digest, or else the answer."""
        sweep, place = build.sweep, build.place(path)
        try:
            with ExitStack() as held:
                inode = None if b"\0" in path else await self._resolve(build, path, held)
                if inode is None:
                    return ABSENT
                if inode.is_directory:
                    return DIRECTORY if sweep.is_over else UNTOLD
                if not stat.S_ISREG(self._trees.inodes.status(inode).st_mode):
                    return UNTOLD
                digest, is_vouched = self._digests.known(inode, place, build.function)
                if digest and is_vouched and sweep.is_latest(place, digest):
                    return digest
                if await sweep.may_be_under_way() if is_alone else not sweep.is_over:
                    if digest:
                        sweep.untold[place] = digest
                    return UNTOLD
                return digest or await self._digests.of_new_file(inode, build.function) or UNTOLD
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
