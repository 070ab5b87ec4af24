"""Entries with their place in the tree, and the inode numbers that follow from it."""

import os
from collections.abc import Iterator

from xxhash import xxh3_64_intdigest

from cas.sources.moving import MovingDirectory
from cas.tree import Deferred, Directory, Entry

ROOT_NUMBER = 1
_FIRST_NUMBER = 2
_WORTH_COMPACTING = 10_000
_NUMBER_MASK = 2**60 - 1  # The most that Python keeps in 32 bytes.


class Node:
    """An entry at one path."""

    __slots__ = (
        "entry",
        "is_in_kernel",
        "listed_files",
        "lookups",
        "name",
        "number",
        "parent",
        "path_hash",
        "shown",
        "source_id",
    )

    def __init__(self, parent: "Node | None", name: bytes, entry: Entry) -> None:
        self.parent = parent
        self.name = name
        self.entry = entry
        # The entry, or what it turned out to be if it was deferred.
        self.shown = entry
        self.lookups = 0
        self.is_in_kernel = False  # Whether its content has been read or stored.
        # Of a directory that has been listed: the files that the kernel got, in order.
        self.listed_files: list[Node] | None = None
        self.path_hash: int = 0  # Kept only for directories.
        self.number = ROOT_NUMBER
        self.source_id: int = (
            parent.source_id if parent else 0
        )  # Tells the sources of one mount apart.
        if parent is not None:
            path_hash = xxh3_64_intdigest(name, parent.path_hash)
            if isinstance(entry, Directory):
                self.path_hash = path_hash
                if parent.parent is None and isinstance(entry, MovingDirectory):
                    # Equal content from another declaration is fetched in another way.
                    self.source_id = self.path_hash = xxh3_64_intdigest(entry.identity, path_hash)
            # From path and content alone: a restart keeps the number exactly if it keeps both.
            number = xxh3_64_intdigest(entry.identity, path_hash) & _NUMBER_MASK
            self.number = max(number, _FIRST_NUMBER)

    @property
    def was_listed(self) -> bool:
        return self.listed_files is not None

    def peek(self) -> Entry:
        """As much as can be told without fetching."""
        if isinstance(self.shown, Deferred):
            self.shown = self.shown.peek() or self.shown
        return self.shown

    def lineage(self) -> Iterator["Node"]:
        """This node, its parent, and so on to the root."""
        node: Node | None = self
        while node is not None:
            yield node
            node = node.parent

    @property
    def path(self) -> str:
        return os.fsdecode(b"/".join(reversed([node.name for node in self.lineage()]))) or "/"

    def common_ancestor(self, other: "Node") -> "Node":
        if other is self:
            return self
        numbers = {node.number for node in other.lineage()}
        return next(node for node in self.lineage() if node.number in numbers)


class InodeTable:
    """The nodes that the kernel knows. With no `release`, each lives until it is forgotten."""

    def __init__(self, root: Node) -> None:
        self._nodes = {root.number: root}
        self._most = 0

    def __len__(self) -> int:
        return len(self._nodes)

    def __iter__(self) -> Iterator[Node]:
        return iter(self._nodes.values())

    def __contains__(self, number: int) -> bool:
        return number in self._nodes

    def __getitem__(self, number: int) -> Node:
        return self._nodes[number]

    def get(self, number: int) -> Node:
        """For messages: the root stands in for a node that is not known."""
        return self._nodes.get(number) or self._nodes[ROOT_NUMBER]

    def find(self, parent: Node, name: bytes, entry: Entry) -> Node:
        """The node that the kernel already has for this entry, or one with a free number."""
        node = Node(parent, name, entry)
        while (known := self._nodes.get(node.number)) is not None:
            is_same_place = known.name == name and _is_same_directory(known.parent, parent)
            if is_same_place and (known.entry is entry or known.entry.identity == entry.identity):
                return known
            node.number = max((node.number + 1) & _NUMBER_MASK, _FIRST_NUMBER)
        return node

    def count_lookup(self, node: Node) -> None:
        node.lookups += 1
        self._nodes[node.number] = node

    def compact(self) -> bool:
        """A dict never shrinks by itself. True if most of a large one had been forgotten."""
        if self._most < _WORTH_COMPACTING or len(self._nodes) > self._most // 4:
            return False
        self._nodes, self._most = dict(self._nodes), len(self._nodes)
        return True

    def forget(self, number: int, lookups: int) -> None:
        self._most = max(self._most, len(self._nodes))
        node = self._nodes.get(number)
        if node is not None and number != ROOT_NUMBER:
            node.lookups -= lookups
            if node.lookups <= 0:
                del self._nodes[number]
                if node.parent and node.parent.listed_files:
                    node.parent.listed_files = []


def _is_same_directory(one: Node | None, other: Node) -> bool:
    # Not by object: the kernel can forget a directory before it forgets the entries in it.
    return one is not None and one.path_hash == other.path_hash
