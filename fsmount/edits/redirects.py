"""Entries of the tree in whose place some callers are shown a symlink."""

import os
from typing import Protocol

from cas.tree import Symlink
from fsmount.edits.inodes import Inode, Inodes
from fsmount.fs.pages.channel import PageChannel
from fsmount.view.nodes import Node


class Redirect(Protocol):
    """Decides for one entry."""

    @property
    def is_active(self) -> bool:
        """While it is, the kernel asks at each use of the name."""

    async def link_for(self, caller: int) -> Symlink | None: ...


class Redirects:
    """Those of a mount, by their paths in the tree. One ends once its entry has been edited."""

    def __init__(self, inodes: Inodes, pages: PageChannel) -> None:
        self._inodes = inodes
        self._pages = pages
        self._by_path: dict[str, Redirect] = {}
        self._names: set[bytes] = set()  # Spares every other entry the making of its path.

    def add(self, path: str, redirect: Redirect) -> None:
        self._by_path[path] = redirect
        self._names.add(os.fsencode(os.path.basename(path)))

    def active_at(self, inode: Inode) -> Redirect | None:
        node = inode.lower
        if node is None or node.name not in self._names or inode.upper is not None:
            return None
        redirect = self._by_path.get(node.path)
        return redirect if redirect and redirect.is_active else None

    async def forget_answer(self, path: str) -> None:
        """Call once a redirect has become active, as the kernel may remember the entry."""
        inode = self._inodes.root
        for name in os.fsencode(path).split(b"/")[1:]:
            parent = inode
            if not parent.children or name not in parent.children:
                return
            inode = parent.children[name]
        await self._pages.forget_names([(parent.number, name)])

    def inode_for(self, link: Symlink, hidden: Inode) -> Inode:
        """It is in no directory, so that only the caller who was given it can reach it."""
        assert hidden.lower
        node = Node(hidden.lower.parent, hidden.lower.name, link)
        return self._inodes.new(node, None, is_directory=False)
