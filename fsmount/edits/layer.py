"""The names of a writable mount: finding, listing, adding, removing and moving them.

Each change first waits for all that it needs from the tree, and then acts without an await.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Protocol

from cas.errors import CasError
from fsmount.edits import marks
from fsmount.edits.copy_up import CopyUp
from fsmount.edits.errors import DAMAGE, LostError, RefreshedError, failure
from fsmount.edits.inodes import Inode, Inodes
from fsmount.edits.lower import Lower, is_directory, origin_node, path_in_tree
from fsmount.edits.names import Names
from fsmount.edits.syscalls import EXCHANGE, forced, link_open_file, rename, status_of
from fsmount.edits.touched import Touched
from fsmount.edits.upper import Upper
from fsmount.view.nodes import Node

NAME_MAX = 255

# As a directory's `missing`: it shows what the one that it is in has under its name, if anything.
_BY_PARENT = marks.LowerOrigin(None, "parent")
_Found = tuple[Node | None, marks.LowerOrigin | None]  # An inode's `lower` and `missing`.


class Earlier(Protocol):
    """The revisions that the edits were over before."""

    async def node_of(self, origin: marks.LowerOrigin, *, of_directory: bool) -> Node:
        """Raises LostError if none of them has it."""


class Layer:
    """The upper directory and the tree, seen as one."""

    def __init__(
        self,
        upper: Upper,
        lower: Lower,
        earlier: Earlier | None = None,
        on_displaced: Callable[[Inode], None] = lambda _: None,
    ) -> None:
        self.upper = upper
        self.inodes = Inodes(upper, lower.root)
        self.copy_up = CopyUp(upper, self.inodes, lower, on_displaced)
        self.touched = Touched()
        self._earlier = earlier
        self.moves = 0  # Of stubs and directories, any of which a survey may then have missed.

    @property
    def lower(self) -> Lower:
        return self.copy_up.lower

    def close(self) -> None:
        self.inodes.close()

    async def find(self, parent: Inode, name: bytes) -> Inode | None:
        assert parent.children is not None
        if (known := parent.children.get(name)) or parent.is_removed:
            return known
        lower, status, missing = self.lower, None, None
        if parent.upper is not None and len(name) <= NAME_MAX:
            status = status_of(place := self.upper.at(parent.place + b"/" + name))
        if status is None:
            if parent.missing:
                await self.restore(parent)
            node = await lower.child(parent.lower, name)
        elif marks.is_whiteout(place, status):
            return None
        elif stat.S_ISDIR(status.st_mode):
            node, missing = await self._beneath_directory(parent, name, place)
        elif stat.S_ISREG(status.st_mode) and (origin := marks.origin_of(place, None)):
            node, missing = await self._at_origin(origin, of_directory=False)
        else:
            node = None
        if self.lower is not lower or name in parent.children:
            return await self.find(parent, name)
        if status:
            is_folder = stat.S_ISDIR(status.st_mode)
            inode = self.inodes.new(node, status.st_ino, is_directory=is_folder)
            if not inode.lookups and not inode.links:
                inode.is_stub, inode.missing = bool(node or missing) and not is_folder, missing
        elif node:
            inode = self.inodes.new(node, None, is_directory=is_directory(node))
        elif len(name) > NAME_MAX:
            raise failure(errno.ENAMETOOLONG)
        else:
            return None
        self.inodes.attach(parent, name, inode, is_lower=not status)
        return inode

    async def _beneath_directory(self, parent: Inode, name: bytes, place: bytes) -> _Found:
        if origin := marks.origin_of(place, None):
            return await self._at_origin(origin, of_directory=True) if origin.path else (None, None)
        if not parent.missing:
            with suppress(CasError):
                node = await self.lower.child(parent.lower, name)
                return node if is_directory(node) else None, None
        return None, _BY_PARENT

    async def _at_origin(self, origin: marks.LowerOrigin, *, of_directory: bool) -> _Found:
        """Looks an origin up. Damage to the tree does not keep a file in upper from use."""
        with suppress(CasError):
            if node := await self.node_of(origin, of_directory=of_directory):
                return node, None
        return None, origin

    async def node_of(self, origin: marks.LowerOrigin, *, of_directory: bool) -> Node | None:
        return await origin_node(self.lower, origin, of_directory=of_directory)

    async def restore(self, inode: Inode) -> None:
        """Looks again for what it is `missing`, also in earlier revisions."""
        while inode.missing:
            first, lower = inode, self.lower
            while first.missing is _BY_PARENT and first.parent and first.parent.missing:
                first = first.parent
            origin = first.missing
            node = await self._find_missing(first)
            if self.lower is lower and first.missing is origin:
                first.lower, first.missing = node, None
                if self.inodes.arrivals is not None:
                    self.inodes.arrivals.append(first)

    async def _find_missing(self, inode: Inode) -> Node | None:
        assert inode.missing
        if (origin := inode.missing) is _BY_PARENT:
            parent, name = inode.links[0] if inode.links else (inode, b"")
            node = await self.lower.child(parent.lower, name)
            return node if is_directory(node) else None
        if node := await self.node_of(origin, of_directory=inode.is_directory):
            return node
        if self._earlier is None:
            raise LostError
        return await self._earlier.node_of(origin, of_directory=inode.is_directory)

    async def fill(self, inode: Inode, limit: int | None = None) -> None:
        """Makes a file ready to be written to. It needs no more than its first `limit` bytes."""
        if inode.missing and limit != 0:
            await self.restore(inode)
        await self.copy_up.content(inode, limit)

    async def names(self, directory: Inode) -> Names:
        while directory.names is None:
            await self.restore(directory)
            lower = self.lower
            listing = await lower.listing(directory.lower) if directory.lower else None
            if directory.names is None and self.lower is lower:
                directory.names = Names(self.merged(directory, listing.names if listing else ()))
        return directory.names

    def merged(self, directory: Inode, beneath: Iterable[bytes]) -> Iterable[bytes]:
        if directory.is_removed:
            return ()
        if directory.upper is None:
            return beneath
        names = set(beneath)
        for name, is_whiteout in self.upper.entries(directory.place):
            (names.discard if is_whiteout else names.add)(name)
        return sorted(names)

    def add(self, parent: Inode, name: bytes, make: Callable[[bytes], None]) -> Inode:
        """Adds a name, which the kernel has made sure is free."""
        place = self._place_for(parent, name)
        is_made_in_place = self.upper.add(place, make)
        status = status_of(self.upper.at(place))
        assert status
        is_folder = stat.S_ISDIR(status.st_mode)
        inode = self.inodes.new(None, status.st_ino, is_directory=is_folder)
        if not inode.links:  # Otherwise this is one more name for it.
            inode.is_placed = is_made_in_place
        self.inodes.attach(parent, name, inode)
        self.touched.note(place, is_directory=is_folder)
        return inode

    def add_unnamed(self, parent: Inode) -> Inode:
        """Makes a file for O_TMPFILE. It lasts until the kernel forgets it, unless it is linked."""
        directory = self.upper.at(self._place_for(parent, b""))
        descriptor = forced(os.open, directory, os.O_TMPFILE | os.O_RDWR, 0o600)
        inode = self.inodes.new(None, os.fstat(descriptor).st_ino, is_directory=False)
        self.inodes.keep(inode, descriptor, os.O_RDWR)
        return inode

    async def link(self, inode: Inode, parent: Inode, name: bytes) -> None:
        await self.copy_up.attributes(inode)

        def make(place: bytes) -> None:
            if inode.is_removed:
                link_open_file(self.inodes.descriptor(inode), place)
            else:
                source = self.upper.at(inode.place)
                forced(os.link, source, place, also=place, follow_symlinks=False)

        self.moves += inode.is_stub
        self.add(parent, name, make)

    async def remove(self, parent: Inode, name: bytes) -> None:
        lower = self.lower
        inode = await self._existing(parent, name)
        is_covering = await self._is_covering(parent, name)
        await self._check_empty(inode)
        self._confirm(lower)
        self.upper.reserve.spend_on(partial(self._remove_on_disk, parent, name, inode, is_covering))
        self._drop(parent, name)
        self.inodes.forget(inode)

    def _remove_on_disk(self, parent: Inode, name: bytes, inode: Inode, is_covering: bool) -> None:
        place = self._place_for(parent, name)
        if inode.upper is None:
            marks.make_whiteout(self.upper.at(place))
        else:
            self._prepare_to_lose(inode)
            self.upper.remove(place, is_directory=inode.is_directory, leave_whiteout=is_covering)

    async def move(self, parent: Inode, name: bytes, new_parent: Inode, new_name: bytes) -> None:
        lower = self.lower
        is_covering = await self._is_covering(parent, name)
        will_cover = await self._is_covering(new_parent, new_name)
        inode = await self._existing(parent, name)
        if replaced := await self.find(new_parent, new_name):
            await self._check_empty(replaced)
        await self._make_movable(inode)
        self._confirm(lower)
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
        lower = self.lower
        first, second = await self._existing(parent, name), await self._existing(other, other_name)
        for inode in (first, second):
            await self._make_movable(inode)
        self._confirm(lower)
        for inode in (first, second):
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
        """Notes that an inode's content or attributes have changed."""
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
        if inode.is_directory:
            try:
                is_empty = not await self.names(inode)
            except DAMAGE:  # Or else it could never be removed.
                is_empty = not self.merged(inode, ())
            if not is_empty:
                raise failure(errno.ENOTEMPTY)

    async def _is_covering(self, parent: Inode, name: bytes) -> bool:
        """Whether the tree has that name, or may have it."""
        with suppress(CasError):
            return bool(parent.missing or await self.lower.child(parent.lower, name))
        return True

    async def _make_movable(self, inode: Inode) -> None:
        if inode.missing is _BY_PARENT:
            await self.restore(inode)
        await self.copy_up.attributes(inode)

    def _confirm(self, lower: Lower) -> None:
        if self.lower is not lower:
            raise RefreshedError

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
        self.moves += inode.is_directory or inode.is_stub
        if inode.is_directory and not inode.missing and (inode.lower or will_cover):
            origin = marks.LowerOrigin(path_in_tree(inode.lower)) if inode.lower else marks.OPAQUE
            marks.set_origin(self.upper.at(inode.place), origin)

    def _drop(self, parent: Inode, name: bytes, *, keep_position: bool = False) -> None:
        inode = self.inodes.detach(parent, name)
        if parent.names is not None and not keep_position:
            parent.names.discard(name)
        self.touched.note(parent.place + b"/" + name, is_directory=inode.is_directory)
