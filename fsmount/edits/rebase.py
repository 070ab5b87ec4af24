"""Takes the inodes that the kernel holds to another revision of the tree beneath.

No request is held up for this. It goes through the inodes while they are in use, and then through
those that have come or moved meanwhile, until none is left. The switch follows without an await.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

import trio

from cas.errors import CasError
from fsmount.edits.inodes import Inode
from fsmount.edits.layer import Layer
from fsmount.edits.lower import Lower, is_directory, origin_node
from fsmount.edits.syscalls import status_of
from fsmount.view.nodes import Node

_INODES_PER_TURN = 500  # More than requests can add in a turn of theirs.


class _Difference(NamedTuple):
    """The names that the tree gains and loses in one directory."""

    added: set[bytes]
    removed: set[bytes]


@dataclass
class Rebase:
    """`prepare` does all that can wait or fail, and changes nothing. `apply` does the rest."""

    layer: Layer
    new: Lower
    stale_names: list[tuple[int, bytes]] = field(default_factory=list)
    stale_inodes: list[int] = field(default_factory=list)
    _successors: dict[Inode, Node | None] = field(default_factory=dict)  # Of directories.
    _differences: dict[Inode, _Difference] = field(default_factory=dict)
    _outdated: dict[Inode, None] = field(default_factory=dict)  # What the tree no longer has.

    async def prepare(self) -> None:
        """What it has found is true until the next await."""
        await self.new.enter(self.new.root)
        pending, steps = [self.layer.inodes.root], count(1)
        self.layer.inodes.arrivals = pending
        try:
            while pending:
                await self._visit(pending.pop(), pending)
                if next(steps) % _INODES_PER_TURN == 0:
                    await trio.lowlevel.checkpoint()
                if not pending:
                    pending += filter(self._needs_difference, self._successors)
        finally:
            self.layer.inodes.arrivals = None

    async def _visit(self, inode: Inode, pending: list[Inode]) -> None:
        if inode.is_removed or inode.missing:  # The latter is looked for when it is needed.
            self._successors.pop(inode, None)
            pending += (inode.children or {}).values()
        elif inode.is_directory:
            await self._visit_directory(inode, pending)
        elif inode.upper is None and inode.parent in self._successors:
            parent, name = inode.links[0]
            successor = await self.new.child(self._successors[parent], name)
            self._note_outdated(inode, not _is_same(successor, inode.lower))

    async def _visit_directory(self, directory: Inode, pending: list[Inode]) -> None:
        node: Node | None = self.new.root
        if directory.links:
            parent, name = directory.links[0]
            if origin := self.layer.inodes.origin_of(directory):
                node = await origin_node(self.new, origin, of_directory=True)
                node = node or (directory.lower if origin.path else None)  # It keeps what it had.
            elif parent not in self._successors:  # Its turn comes after its parent's.
                return
            elif not is_directory(node := await self.new.child(self._successors[parent], name)):
                node = None
        if directory not in self._successors or not _is_same(node, self._successors[directory]):
            self._successors[directory] = node
            self._differences.pop(directory, None)
            self._note_outdated(directory, node is None)
            pending += (directory.children or {}).values()
        if self._needs_difference(directory):
            self._differences[directory] = await self._difference(directory)

    async def _difference(self, directory: Inode) -> _Difference:
        old, node = directory.lower, self._successors[directory]
        if node and not node.is_top and _is_same(old, node):
            await self.new.enter(node)
            return _Difference(set(), set())
        after = set((await self.new.listing(node)).names if node else ())
        try:
            before = set((await self.layer.lower.listing(old)).names if old else ())
        except CasError:  # What is wrong with the old revision must not keep us in it.
            return _Difference(after, set(directory.names or ()) - after)
        return _Difference(after - before, before - after)

    def _note_outdated(self, inode: Inode, is_outdated: bool) -> None:
        if is_outdated:
            self._outdated[inode] = None
        else:
            self._outdated.pop(inode, None)

    def _needs_difference(self, directory: Inode) -> bool:
        """Not if nobody has looked into it."""
        old = directory.lower
        is_used = old.entered if old else self._successors[directory]
        return bool(is_used) and directory not in self._differences

    def apply(self) -> None:
        layer = self.layer
        for inode in self._outdated:
            if inode.upper is None and inode.links and inode.copying and inode.copying.locked():
                # An edit is waiting for its content, and must not lose its place meanwhile.
                with suppress(OSError):
                    layer.copy_up.stub(inode)
        listed = [
            (each.names, self._not_in_upper(each, added), self._not_in_upper(each, removed))
            for each, (added, removed) in self._differences.items()
            if each.names is not None
        ]
        for names, come, gone in listed:  # Nothing can fail from here on.
            names.update(come, gone)
        for directory, (added, _) in self._differences.items():
            absent = added.difference(directory.children or ())
            self.stale_names += [(directory.number, name) for name in absent]
        for directory, node in self._successors.items():
            if not _is_same(directory.lower, node) or (node and node.is_top):
                self.stale_inodes.append(directory.number)
            if node or directory.upper is not None:
                directory.lower = node
        for inode in self._outdated:
            if inode.upper is None and inode.links:
                self._replace(inode)
        layer.copy_up.lower = self.new
        layer.touched.note_everything()

    def _not_in_upper(self, directory: Inode, names: set[bytes]) -> list[bytes]:
        if directory.is_removed:
            return []
        if directory.upper is None or not names:
            return sorted(names)
        place = self.layer.inodes.file_of(directory)
        return sorted(name for name in names if status_of(place + b"/" + name) is None)

    def _replace(self, inode: Inode) -> None:
        directory, name = inode.links[0]
        self.stale_names.append((directory.number, name))
        self.layer.inodes.detach(directory, name)
        inode.former = None if inode.is_directory else (directory, name)
        self.layer.inodes.forget(directory)


def _is_same(one: Node | None, other: Node | None) -> bool:
    if one is None or other is None:
        return one is other
    return one.path_hash == other.path_hash and one.entry.fingerprint == other.entry.fingerprint
