"""The names of a writable mount: finding, listing, adding, removing and moving them.

Each change first waits for all that it needs from the tree, and then acts without an await.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterable

from fsmount.edits import marks
from fsmount.edits.copy_up import CopyUp
from fsmount.edits.inodes import Inode, Inodes
from fsmount.edits.lower import Lower, fingerprint_of, is_directory, path_in_tree
from fsmount.edits.names import Names
from fsmount.edits.syscalls import EXCHANGE, forced, rename, status_of
from fsmount.edits.touched import Touched
from fsmount.edits.upper import Upper
from fsmount.view.nodes import Node

NAME_MAX = 255


def failure(number: int) -> OSError:
    return OSError(number, os.strerror(number))


async def origin_node(lower: Lower, origin: marks.Origin, *, of_directory: bool) -> Node | None:
    """None if the tree has something else there by now."""
    node = await lower.at(origin.path)
    is_other = origin.fingerprint not in ("", fingerprint_of(node))
    return None if is_other or is_directory(node) != of_directory else node


class Layer:
    """The upper directory and the tree, seen as one."""

    def __init__(
        self, upper: Upper, lower: Lower, on_displaced: Callable[[Inode], None] = lambda _: None
    ) -> None:
        self.upper = upper
        self.inodes = Inodes(upper, lower.root)
        self.copy_up = CopyUp(upper, self.inodes, lower, on_displaced)
        self.touched = Touched()
        # Told of each thread that has to wait for a file to learn its size.
        self.on_miss: Callable[[Node, int], None] = lambda _node, _caller: None

    @property
    def lower(self) -> Lower:
        return self.copy_up.lower

    def close(self) -> None:
        self.inodes.close()

    async def find(self, parent: Inode, name: bytes) -> Inode | None:
        assert parent.children is not None
        if (known := parent.children.get(name)) or parent.is_removed:
            return known
        status = None
        if parent.upper is not None and len(name) <= NAME_MAX:
            status = status_of(place := self.upper.at(parent.place + b"/" + name))
        if status is None:
            node = await self.lower.child(parent.lower, name)
            if node is None and len(name) > NAME_MAX:
                raise failure(errno.ENAMETOOLONG)
            if node is None or name in parent.children:
                return parent.children.get(name)
            inode = self.inodes.new(node, None, is_directory=is_directory(node))
        elif marks.is_whiteout(place, status):
            return None
        else:
            is_folder, node, origin = stat.S_ISDIR(status.st_mode), None, None
            if is_folder or stat.S_ISREG(status.st_mode):
                origin = marks.origin_of(place, None)
            if origin:
                node = await self.node_of(origin, of_directory=is_folder)
            elif is_folder and not is_directory(node := await self.lower.child(parent.lower, name)):
                node = None
            if name in parent.children:
                return parent.children[name]
            inode = self.inodes.new(node, status.st_ino, is_directory=is_folder)
            if not inode.lookups and not inode.links:
                inode.is_stub = origin is not None and not is_folder
        self.inodes.attach(parent, name, inode)
        return inode

    async def node_of(self, origin: marks.Origin, *, of_directory: bool) -> Node | None:
        return await origin_node(self.lower, origin, of_directory=of_directory)

    async def names(self, directory: Inode) -> Names:
        if directory.names is None:
            listing = await self.lower.listing(directory.lower) if directory.lower else None
            if directory.names is None:
                directory.names = Names(self.merged(directory, listing.names if listing else ()))
        return directory.names

    def merged(self, directory: Inode, beneath: Iterable[bytes]) -> Iterable[bytes]:
        if directory.is_removed:
            return ()
        if directory.upper is None:
            return beneath
        names = set(beneath)
        for name, status in self.upper.entries(directory.place):
            (names.add if status else names.discard)(name)
        return sorted(names)

    def add(self, parent: Inode, name: bytes, make: Callable[[bytes], None]) -> Inode:
        """The kernel has made sure that the name is free."""
        place = self._place_for(parent, name)
        self.upper.add(place, make)
        status = status_of(self.upper.at(place))
        assert status
        is_folder = stat.S_ISDIR(status.st_mode)
        inode = self.inodes.new(None, status.st_ino, is_directory=is_folder)
        self.inodes.attach(parent, name, inode)
        self.touched.note(place, is_directory=is_folder)
        return inode

    async def link(self, inode: Inode, parent: Inode, name: bytes) -> None:
        await self.copy_up.attributes(inode)
        if inode.is_removed:
            raise failure(errno.ENOENT)

        def make(place: bytes) -> None:
            source = self.upper.at(inode.place)
            forced(os.link, source, place, also=place, follow_symlinks=False)

        self.add(parent, name, make)

    async def remove(self, parent: Inode, name: bytes) -> None:
        is_covering = await self.lower.child(parent.lower, name) is not None
        inode = await self._existing(parent, name)
        await self._check_empty(inode)
        place = self._place_for(parent, name)
        if inode.upper is None:
            marks.make_whiteout(self.upper.at(place))
        else:
            self._prepare_to_lose(inode)
            self.upper.remove(place, is_directory=inode.is_directory, leave_whiteout=is_covering)
        self._drop(parent, name)
        self.inodes.forget(inode)

    async def move(self, parent: Inode, name: bytes, new_parent: Inode, new_name: bytes) -> None:
        is_covering = await self.lower.child(parent.lower, name) is not None
        will_cover = await self.lower.child(new_parent.lower, new_name) is not None
        inode = await self._existing(parent, name)
        if replaced := await self.find(new_parent, new_name):
            await self._check_empty(replaced)
        await self.copy_up.attributes(inode)
        old, new = self._place_for(parent, name), self._place_for(new_parent, new_name)
        self._prepare_to_move(inode, will_cover)
        if replaced and replaced.upper is not None:
            self._prepare_to_lose(replaced)
        self.upper.move(old, new, is_directory=inode.is_directory, leave_whiteout=is_covering)
        if replaced:
            self._drop(new_parent, new_name, keep_position=True)
        self._drop(parent, name)
        self.inodes.attach(new_parent, new_name, inode)
        self.touched.note(new, is_directory=inode.is_directory)

    async def exchange(self, parent: Inode, name: bytes, other: Inode, other_name: bytes) -> None:
        first, second = await self._existing(parent, name), await self._existing(other, other_name)
        for inode in (first, second):
            await self.copy_up.attributes(inode)
            self._prepare_to_move(inode, will_cover=True)
        places = self._place_for(parent, name), self._place_for(other, other_name)
        rename(self.upper.at(places[0]), self.upper.at(places[1]), EXCHANGE)
        for directory, each in ((parent, name), (other, other_name)):
            self._drop(directory, each, keep_position=True)
        self.inodes.attach(parent, name, second)
        self.inodes.attach(other, other_name, first)
        for place, inode in zip(places, (second, first), strict=True):
            self.touched.note(place, is_directory=inode.is_directory)

    def note_change(self, inode: Inode) -> None:
        """Of its content or its attributes."""
        if inode.noted != self.touched.period:
            inode.noted = self.touched.period
            for parent, name in inode.links:
                self.touched.note(parent.place + b"/" + name)
            if not inode.is_directory and self.inodes.status(inode).st_nlink > len(inode.links):
                self.touched.note_everything()  # It has names that nobody has looked up.

    async def _existing(self, parent: Inode, name: bytes) -> Inode:
        if inode := await self.find(parent, name):
            return inode
        raise failure(errno.ENOENT)

    async def _check_empty(self, inode: Inode) -> None:
        if inode.is_directory and await self.names(inode):
            raise failure(errno.ENOTEMPTY)

    def _place_for(self, parent: Inode, name: bytes) -> bytes:
        if parent.is_removed:
            raise failure(errno.ENOENT)
        self.copy_up.directory(parent)
        return parent.place + b"/" + name

    def _prepare_to_lose(self, inode: Inode) -> None:
        self.inodes.descriptor(inode)  # Someone may have it open, and we are not told.
        if inode.is_directory:
            self.upper.clear(inode.place)

    def _prepare_to_move(self, inode: Inode, will_cover: bool) -> None:
        if inode.is_directory and (inode.lower or will_cover):
            origin = marks.Origin(path_in_tree(inode.lower)) if inode.lower else marks.OPAQUE
            marks.set_origin(self.upper.at(inode.place), origin)

    def _drop(self, parent: Inode, name: bytes, *, keep_position: bool = False) -> None:
        inode = self.inodes.detach(parent, name)
        if parent.names is not None and not keep_position:
            parent.names.discard(name)
        self.touched.note(parent.place + b"/" + name, is_directory=inode.is_directory)
