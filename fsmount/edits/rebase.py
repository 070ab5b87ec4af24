"""Takes the inodes that the kernel holds to another revision of the tree beneath."""

from dataclasses import dataclass, field

import trio

from cas.tree import Listing
from fsmount.edits import marks
from fsmount.edits.inodes import Inode
from fsmount.edits.layer import Layer, origin_node
from fsmount.edits.lower import Lower, fingerprint_of, is_directory
from fsmount.view.nodes import Node

_INODES_PER_TURN = 500


@dataclass
class Rebase:
    """`prepare` does all that can wait or fail, and changes nothing. `apply` does the rest."""

    layer: Layer
    new: Lower
    stale_names: list[tuple[int, bytes]] = field(default_factory=list)
    stale_inodes: list[int] = field(default_factory=list)
    _nodes: dict[Inode, Node | None] = field(default_factory=dict)
    _listings: dict[Inode, Listing | None] = field(default_factory=dict)
    _replaced: list[tuple[Inode, bytes]] = field(default_factory=list)

    async def prepare(self) -> None:
        await self.new.enter(self.new.root)
        pending: list[tuple[Inode, Node | None]] = [(self.layer.inodes.root, self.new.root)]
        while pending:
            directory, node = pending.pop()
            await self._compare(directory, node)
            for count, (name, child) in enumerate(list((directory.children or {}).items())):
                if count % _INODES_PER_TURN == 0:
                    await trio.lowlevel.checkpoint()
                if child.links and (child.is_directory or not child.has_own_content):
                    successor = await self._successor(node, name, child)
                    if child.is_directory and (child.upper is not None or is_directory(successor)):
                        pending.append((child, successor if is_directory(successor) else None))
                    elif fingerprint_of(successor) == fingerprint_of(child.lower):
                        continue
                    elif child.upper is None:
                        self._replaced.append((directory, name))
                    else:
                        self._nodes[child] = successor
                        self.stale_inodes.append(child.number)

    async def _successor(self, parent: Node | None, name: bytes, child: Inode) -> Node | None:
        place = self.layer.upper.at(child.place)
        if child.upper is not None and (origin := marks.origin_of(place, None)):
            return await origin_node(self.new, origin, of_directory=child.is_directory)
        return await self.new.child(parent, name)

    async def _compare(self, directory: Inode, node: Node | None) -> None:
        old = directory.lower
        self._nodes[directory] = node
        if fingerprint_of(old) != fingerprint_of(node) or (node and node.is_top):
            self.stale_inodes.append(directory.number)
        if (old or node) and (old is None or old.entered):  # Else nobody has looked into it.
            listing = self._listings[directory] = await self.new.listing(node) if node else None
            before = (await self.layer.lower.listing(old)).names if old else ()
            added = set(listing.names if listing else ()).difference(
                before, directory.children or ()
            )
            self.stale_names += [(directory.number, name) for name in added]

    def apply(self) -> None:
        layer = self.layer
        merged = [
            (directory.names, list(layer.merged(directory, listing.names if listing else ())))
            for directory, listing in self._listings.items()
            if directory.names is not None
        ]
        for names, now in merged:
            names.become(now)
        for inode, node in self._nodes.items():
            inode.lower = node
        self.stale_names += [(directory.number, name) for directory, name in self._replaced]
        while self._replaced:
            directory, name = self._replaced.pop()
            if name in (directory.children or ()):
                inode = layer.inodes.detach(directory, name)
                inode.former = None if inode.is_directory else (directory, name)
                self._replaced += [(inode, each) for each in inode.children or ()]
                layer.inodes.forget(directory)
        layer.copy_up.lower = self.new
        layer.touched.note_everything()
