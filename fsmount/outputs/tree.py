"""Changes the output trees as Bazel asks, from inside the daemon. A place is like /ID/a/b."""

import os
import stat
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial

import trio

from cas.errors import InputError
from cas.util.text import quoted
from fsmount.edits import marks
from fsmount.edits.inodes import Inode
from fsmount.edits.syscalls import forced, rename
from fsmount.outputs.labels import Label
from fsmount.outputs.notices import Notices
from fsmount.outputs.operations import OutputOperations
from fsmount.outputs.staged import STAGED_MODE

ENTRIES_PER_TURN = 256


class OutputTrees:
    """Whoever changes them sends the `notices` before answering."""

    def __init__(self, operations: OutputOperations) -> None:
        self.layer = operations.layer
        self.inodes = operations.inodes
        self.holding = self.inodes.holding
        self.notices = Notices(operations)

    async def find(self, place: bytes) -> Inode | None:
        """Follows no symlink. Hold what it returns."""
        inode = self.inodes.root
        for name in place.split(b"/")[1:]:
            child = await self.layer.find(inode, name) if inode.is_directory else None
            if child is None:
                self.inodes.forget(inode)
                return None
            inode = child
        return inode

    async def directory(self, place: bytes) -> Inode:
        """Made if need be, also in the place of a file. Hold what it returns."""
        parent = self.inodes.root
        for name in place.split(b"/")[1:]:
            child = await self.layer.find(parent, name)
            if child is None or not child.is_directory:
                with self.holding(parent):
                    if child:
                        await self._make_way(parent, name, child)
                    child = self.layer.add(parent, name, partial(forced, os.mkdir))
                    self.notices.note(parent, name)
            parent = child
        return parent

    async def make_directory(self, place: bytes) -> None:
        self.inodes.forget(await self.directory(place))

    async def _make_way(self, parent: Inode, name: bytes, inode: Inode) -> None:
        if stat.S_ISLNK(self.inodes.status(inode).st_mode):
            self.inodes.forget(inode)
            raise InputError(f"{quoted(name)} is a symlink, which may lead out of the output tree")
        await self.remove(parent, name)

    async def stage(self, place: bytes, label: Label) -> None:
        above, _, name = place.rpartition(b"/")
        with self.holding(await self.directory(above)) as parent:
            await self.remove(parent, name)
            stub = self.layer.add(parent, name, partial(self._make_stub, label))
            stub.lower, stub.is_stub = self.layer.staged_node(label), True
            self.notices.note(parent, name)

    def _make_stub(self, label: Label, path: bytes) -> None:
        with self.layer.upper.draft() as draft:
            os.mknod(draft, 0o600)
            marks.set_origin(draft, marks.LowerOrigin(None, str(label)))
            os.chmod(draft, STAGED_MODE)
            rename(draft, path)

    async def link(self, place: bytes, target: bytes) -> None:
        above, _, name = place.rpartition(b"/")
        with self.holding(await self.directory(above)) as parent:
            await self.remove(parent, name)
            make = partial(forced, lambda path: os.symlink(target, path))
            self.inodes.forget(self.layer.add(parent, name, make))
            self.notices.note(parent, name)

    async def remove(self, parent: Inode, name: bytes) -> None:
        """With all that is in it. Hold `parent`."""
        if (top := await self.layer.find(parent, name)) is None:
            return
        if top.is_directory:
            async for each in self.walk(top):
                await self._unlink(*each)
                if len(self.notices) >= ENTRIES_PER_TURN:  # Each keeps a descriptor until then.
                    await self.notices.send()
        await self._unlink(parent, name)

    async def _unlink(self, parent: Inode, name: bytes) -> None:
        if inode := await self.layer.find(parent, name):
            was_known = inode.lookups > 0
            await self.layer.remove(parent, name)
            self.notices.note(parent, name, was_known=was_known)

    async def remove_at(self, place: bytes) -> None:
        above, _, name = place.rpartition(b"/")
        if parent := await self.find(above):
            with self.holding(parent):
                if parent.is_directory:
                    await self.remove(parent, name)

    async def walk(self, top: Inode) -> AsyncIterator[tuple[Inode, bytes]]:
        """Each name below `top`, with its directory. A directory comes after what is in it."""
        pending: list[tuple[Inode, list[bytes], bytes]] = []

        def enter(directory: Inode, name: bytes) -> None:
            names: list[bytes] = []
            with suppress(FileNotFoundError):
                names = forced(os.listdir, self.layer.upper.at(directory.place))
            directory.lookups += 1
            pending.append((directory, names, name))

        enter(top, b"")
        try:
            while pending:
                directory, names, own_name = pending[-1]
                if len(names) % ENTRIES_PER_TURN == 0:
                    await trio.lowlevel.checkpoint()
                if not names:
                    self.inodes.forget(pending.pop()[0], 1)
                    if pending:
                        yield pending[-1][0], own_name
                elif child := await self.layer.find(directory, name := names.pop()):
                    if child.is_directory:
                        enter(child, name)
                    else:
                        yield directory, name
                        self.inodes.forget(child)
        finally:
            for directory, _, _ in pending:
                self.inodes.forget(directory, 1)


def stubs_below(top: Inode) -> list[Inode]:
    """Those that the table has. After one walk, that is all of them."""
    stubs: list[Inode] = []
    pending = [top]
    while pending:
        for child in (pending.pop().children or {}).values():
            if child.is_stub:
                stubs.append(child)
            elif child.children:
                pending.append(child)
    return stubs
