"""Brings an entry of the tree into the upper directory, as its first edit needs."""

import errno
import os
from collections.abc import Callable

import trio

from cas.tree import Directory, Symlink
from cas.util.holes import append_with_holes
from cas.util.threads import run_blocking
from fsmount.edits import marks
from fsmount.edits.errors import LostError
from fsmount.edits.inodes import Inode, Inodes
from fsmount.edits.lower import Lower, fingerprint_of, is_link, path_in_tree
from fsmount.edits.reserve import FULL
from fsmount.edits.syscalls import forced, path_of, restore_times
from fsmount.edits.upper import Upper
from fsmount.view.nodes import Node


async def write_content(lower: Lower, node: Node, descriptor: int, limit: int | None) -> None:
    offset = 0
    async for chunk in lower.chunks(node, limit):
        await run_blocking(append_with_holes, descriptor, chunk, offset)
        offset += len(chunk)
    if offset:  # After a power cut, the name must not lead to less than it did before.
        await run_blocking(os.fsync, descriptor)


async def fill(lower: Lower, node: Node | None, stub: bytes, limit: int | None = None) -> None:
    """In place, as it may have other names. It stays a stub until all of it is there."""
    if node is None and limit != 0:
        raise LostError
    descriptor = forced(os.open, stub, os.O_WRONLY)
    before = os.fstat(descriptor)
    try:
        os.ftruncate(descriptor, 0)
        if node:
            await write_content(lower, node, descriptor, limit)
        if limit is None:
            restore_times(path_of(descriptor), before)
        marks.remove_origin(path_of(descriptor))
    except BaseException:
        os.ftruncate(descriptor, 0)
        restore_times(path_of(descriptor), before)
        raise
    finally:
        os.close(descriptor)


async def write_copy(lower: Lower, node: Node, path: bytes, limit: int | None = None) -> None:
    """Of a file or a symlink, at a path that is free."""
    entry = node.shown if limit == 0 else await lower.resolve(node)
    if isinstance(entry, Symlink):
        if entry.target == marks.WHITEOUT_TARGET:  # Its copy would be taken for a deletion.
            raise OSError(errno.EPERM, os.strerror(errno.EPERM))
        os.symlink(entry.target, path)
    else:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            await write_content(lower, node, descriptor, limit)
            os.fchmod(descriptor, entry.mode)
        finally:
            os.close(descriptor)
    if limit is None:
        _date(path, node)


def write_stand_in(node: Node, path: bytes) -> None:
    """Makes a stub of a file, or a copy of a symlink whose target is known. It fetches nothing."""
    if isinstance(node.shown, Symlink):
        os.symlink(node.shown.target, path)
    elif is_link(node):
        raise LostError
    else:
        os.mknod(path, 0o600)
        os.chmod(path, node.shown.mode)
        marks.set_origin(path, marks.LowerOrigin(path_in_tree(node), fingerprint_of(node)))
    _date(path, node)


def _date(path: bytes, node: Node) -> None:
    mtime_ns = (node.mark or node.shown).mtime_ns
    os.utime(path, ns=(mtime_ns, mtime_ns), follow_symlinks=False)


class CopyUp:
    """Each copy appears whole or not at all."""

    def __init__(
        self, upper: Upper, inodes: Inodes, lower: Lower, on_displaced: Callable[[Inode], None]
    ) -> None:
        self._upper = upper
        self._inodes = inodes
        self.lower = lower
        self._on_displaced = on_displaced
        self.on_writing: Callable[[Inode], None] = lambda _: None

    def directory(self, inode: Inode) -> None:
        missing = []
        while inode.upper is None:
            missing.append(inode)
            if inode.is_removed:
                break
            inode = inode.links[0][0]
        entries = (each.lower.entry for each in missing if each.lower)
        if any(isinstance(entry, Directory) and entry.is_read_only for entry in entries):
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        for each in reversed(missing):
            assert each.lower
            assert isinstance(each.lower.entry, Directory)
            with self._upper.draft() as draft:
                os.mkdir(draft)
                os.chmod(draft, each.lower.entry.mode)
                _date(draft, each.lower)
                self._put(each, draft)

    async def attributes(self, inode: Inode) -> None:
        """Enough to rename it, link to it or change its attributes. It fetches no file."""
        if inode.is_directory:
            self.directory(inode)
        elif inode.upper is None:
            async with _lock_of(inode):
                if inode.upper is None:
                    await self._copy_or_stub(inode)

    async def _copy_or_stub(self, inode: Inode) -> None:
        node = inode.lower
        assert node
        if is_link(node) or inode.former or self.lower.is_cached(node):
            try:
                return await self._copy(inode, None)
            except OSError as error:
                if is_link(node) or inode.former or error.errno not in FULL:
                    raise
        return self.stub(inode) if inode.upper is None else None

    def stub(self, inode: Inode) -> None:
        """Puts a file of the tree in the upper directory without its content."""
        node = inode.lower
        assert node
        if isinstance(node.shown, Symlink) or is_link(node):
            return
        with self._upper.draft() as draft:
            write_stand_in(node, draft)
            self._put(inode, draft)
        inode.is_stub = True

    async def content(self, inode: Inode, limit: int | None = None) -> None:
        """Makes a file ready to be written to. It needs no more than its first `limit` bytes."""
        if not inode.has_own_content:
            async with _lock_of(inode):
                if inode.upper is None:
                    await self._copy(inode, limit)
                if inode.is_stub:
                    await fill(self.lower, inode.lower, self._inodes.file_of(inode), limit)
                    inode.is_stub = inode.is_placed = False
                    inode.lower = inode.missing = None
        self.on_writing(inode)

    async def _copy(self, inode: Inode, limit: int | None) -> None:
        assert inode.lower
        with self._upper.draft() as draft:
            await write_copy(self.lower, inode.lower, draft, limit)
            if inode.upper is None:  # Unless a refresh has made it a stub meanwhile.
                self._put(inode, draft)
                inode.lower = None

    def _put(self, inode: Inode, draft: bytes) -> None:
        if inode.former:
            self._take_name_back(inode, *inode.former)
        number = os.lstat(draft).st_ino
        if inode.is_removed:
            self._inodes.keep(inode, os.open(draft, os.O_PATH | os.O_NOFOLLOW), os.O_PATH)
        else:
            self.directory(inode.links[0][0])
            self._upper.add_copy(draft, inode.place)
        self._inodes.note_copy(inode, number)

    def _take_name_back(self, inode: Inode, parent: Inode, name: bytes) -> None:
        """A file that was open during a refresh is written to. That is an edit like any other."""
        successor = (parent.children or {}).get(name)
        if (
            parent.is_removed
            or (successor and successor.is_directory)
            or os.path.lexists(self._upper.at(parent.place + b"/" + name))
        ):
            raise OSError(errno.ESTALE, "its name has been given to another file")
        if successor:
            self._inodes.detach(parent, name).former = parent, name
        self._inodes.attach(parent, name, inode)
        inode.former = None
        self._on_displaced(inode)


def _lock_of(inode: Inode) -> trio.Lock:
    inode.copying = inode.copying or trio.Lock()
    return inode.copying
