"""Entries in whose place some callers are shown a symlink."""

import os
import stat
from typing import Protocol

from cas.tree import Symlink
from fsmount.edits.inodes import Inode, Inodes
from fsmount.fs.pages.channel import PageChannel
from fsmount.view.nodes import Node

_MOST_TEXT_BYTES = 16 << 10


class Redirect(Protocol):
    """Decides for one path."""

    @property
    def is_active(self) -> bool:
        """While it is, the kernel asks at each use of the name."""

    async def link_for(self, caller: int, text: bytes | None) -> Symlink | None:
        """`text` is what has been written there, or None if the tree's entry is still there."""


class Redirects:
    """Those of a mount."""

    def __init__(self, inodes: Inodes, pages: PageChannel) -> None:
        self._inodes = inodes
        self._pages = pages
        self._by_path: dict[str, Redirect] = {}
        self._names: set[bytes] = set()  # Spares every other entry the making of its path.

    def add(self, path: str, redirect: Redirect) -> None:
        self._by_path[path] = redirect
        self._names.add(os.fsencode(os.path.basename(path)))

    def is_active_at(self, inode: Inode) -> bool:
        if not self._names or not inode.links or inode.links[0][1] not in self._names:
            return False
        redirect = self._by_path.get(inode.path)
        return redirect is not None and redirect.is_active

    async def stand_in(self, inode: Inode, caller: int) -> Inode | None:
        """For an inode that `is_active_at`. It is in no directory, so no other caller finds it."""
        path, name, text = inode.path, inode.links[0][1], None
        if inode.has_own_content:
            if not stat.S_ISREG(self._inodes.status(inode).st_mode):
                return None
            text = os.pread(self._inodes.descriptor(inode, os.O_RDONLY), _MOST_TEXT_BYTES, 0)
        elif inode.lower is None or inode.lower.path != path:  # It has been moved there.
            return None
        if not (link := await self._by_path[path].link_for(caller, text)):
            return None
        return self._inodes.new(Node(self._inodes.root.lower, name, link), None, is_directory=False)

    async def forget_answer(self, path: str) -> None:
        """Call once a redirect has become active, as the kernel may remember the entry."""
        inode = self._inodes.root
        for name in os.fsencode(path).split(b"/")[1:]:
            parent = inode
            if not parent.children or name not in parent.children:
                return
            inode = parent.children[name]
        await self._pages.forget_names([(parent.number, name)])
