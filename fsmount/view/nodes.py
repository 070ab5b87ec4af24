"""Entries with their place in the tree, and the inode numbers that follow from it."""

import os
from collections.abc import Iterable, Iterator

from xxhash import xxh3_64_intdigest

from cas.sources.moving import MovingDirectory
from cas.tree import Deferred, Directory, Entry
from fsmount.view.marks import (
    ROOT_NUMBER,
    Mark,
    Record,
    content_hash,
    inode_number,
    new_mark,
    next_number,
)

_WORTH_COMPACTING = 10_000


class Node:
    """An entry at one path."""

    __slots__ = (
        "edition",
        "entered",
        "entry",
        "is_awaited",
        "is_in_kernel",
        "is_retired",
        "listed_files",
        "lookups",
        "mark",
        "name",
        "number",
        "parent",
        "path_hash",
        "record",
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
        self.mark: Mark | None = None  # None while it is as on a first mount.
        self.is_retired = False  # Whether its name has come to mean something else.
        # Of a directory: what it stood for when it was last looked into, and the marks in that.
        self.entered: Directory | None = None
        self.record: Record | None = None
        self.is_awaited = False  # Whether what an earlier daemon showed in it is yet to be found.
        self.edition = 0  # Tells a directory's successive listings apart.
        self.path_hash: int = 0  # Kept only for directories.
        if parent is None:
            self.number, self.source_id = ROOT_NUMBER, 0
            return
        self.source_id = parent.source_id  # Tells the sources of one mount apart.
        path_hash = xxh3_64_intdigest(name, parent.path_hash)
        record = parent.record
        if isinstance(entry, Directory):
            self.path_hash = path_hash
            if isinstance(entry, MovingDirectory):
                record = None
                if parent.parent is None:
                    # Equal content from another declaration is fetched in another way.
                    self.source_id = xxh3_64_intdigest(entry.identity, path_hash)
        if record is None:
            # From path and content alone: a restart keeps the number exactly if it keeps both.
            self.number = inode_number(xxh3_64_intdigest(entry.fingerprint, path_hash))
        else:
            self.mark = record.mark_of(path_hash, entry)
            self.number = self.mark.number

    @property
    def is_top(self) -> bool:
        """Whether it is the top of something that moves by itself."""
        # A staged output has no parent either.
        return isinstance(self.entry, MovingDirectory if self.parent else Directory)

    @property
    def moved_ns(self) -> int:
        return self.mark.moved_ns if self.mark else 0

    def own_mark(self) -> Mark:
        if self.mark:
            return self.mark
        path_hash = xxh3_64_intdigest(self.name, self.parent.path_hash) if self.parent else 0
        mark = new_mark(content_hash(path_hash, self.entry), self.entry.mtime_ns)
        return mark if self.parent else mark._replace(number=ROOT_NUMBER)

    def stands_for(self, directory: Directory) -> bool:
        entry = self.entry
        return (entry.loaded if isinstance(entry, MovingDirectory) else entry) is directory

    def version(self, directory: Directory | None) -> "Version":
        assert directory is not None
        return Version(self, directory)

    def adopt(self, version: "Node") -> None:
        self.entered, self.mark, self.record = version.entered, version.mark, version.record

    def become(self, other: "Node") -> None:
        """Show the entry of a later revision, and fetch from there."""
        self.entry = self.shown = other.entry
        self.parent, self.source_id = other.parent, other.source_id
        if self.listed_files:
            self.listed_files = []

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


class Version(Node):
    """A directory's node as it is while it stands for one immutable directory."""

    __slots__ = ("_is_top",)

    def __init__(self, node: Node, directory: Directory) -> None:
        super().__init__(None, node.name, directory)
        self.parent, self.path_hash, self.number = node.parent, node.path_hash, node.number
        self.source_id, self.is_retired, self._is_top = node.source_id, node.is_retired, node.is_top
        self.entered, self.mark, self.record = directory, node.own_mark(), node.record

    @property
    def is_top(self) -> bool:
        return self._is_top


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
        return self.unify(node) if node.number in self._nodes else node

    def unify(self, node: Node) -> Node:
        """As `find`, for a node that has been made already."""
        name, parent = node.name, node.parent
        assert parent
        while (known := self._nodes.get(node.number)) is not None:
            is_same_place = known.name == name and _is_same_directory(known.parent, parent)
            if is_same_place and _is_same_version(known, node):
                known.parent, known.is_retired = parent, False
                return known
            if not isinstance(node.entry, Directory):  # Its number no longer tells its content.
                node.mark = node.own_mark()
            node.number = next_number(node.number)
        return node

    def adopt(self, nodes: Iterable[Node]) -> None:
        """Takes nodes that the kernel has from an earlier daemon."""
        self._nodes.update((node.number, node) for node in nodes)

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


def _is_same_version(known: Node, new: Node) -> bool:
    if isinstance(new.entry, MovingDirectory):
        return known.entry.identity == new.entry.identity
    is_same = known.entry is new.entry or known.entry.fingerprint == new.entry.fingerprint
    is_as_old = known.mark is new.mark or known.moved_ns == new.moved_ns
    return is_same and is_as_old and known.source_id == new.source_id


def _is_same_directory(one: Node | None, other: Node) -> bool:
    # Not by object: the kernel can forget a directory before it forgets the entries in it.
    return one is not None and one.path_hash == other.path_hash
