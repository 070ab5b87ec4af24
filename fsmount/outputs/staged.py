"""Staged outputs as entries of a tree, so that they are read and fetched ahead as any other."""

from dataclasses import dataclass

from cachetools import LRUCache

from cas.tree import Directory, Entry, File, Listing
from fsmount.edits.inodes import Inode, Inodes
from fsmount.view.nodes import Node

STAGED_MODE = 0o555  # The protocol has none, and Bazel gives every output this one.

_REMEMBERED_DIRECTORIES = 4096


@dataclass(slots=True)
class StagedFile(File):
    """The content of a stub, with the check of the place at which it was staged."""

    check: int = 0


def staged_file(inode: Inode) -> StagedFile | None:
    entry = inode.lower.entry if inode.lower else None
    return entry if isinstance(entry, StagedFile) else None


class _StagedDirectory(Directory):
    """The staged outputs in a directory, and the directories in it, as far as they are known."""

    fingerprint = b"staged"

    def __init__(self, inode: Inode, inodes: Inodes) -> None:
        self._inode = inode
        self._inodes = inodes

    @property
    def identity(self) -> bytes:
        """Good enough for guesses, which is all that it is listed for."""
        try:
            changed_ns = self._inodes.status(self._inode).st_mtime_ns
        except OSError:
            changed_ns = 0
        return b"%d %d" % (changed_ns, len(self._inode.children or ()))

    async def list(self) -> Listing:
        entries: list[tuple[bytes, Entry]] = []
        for name, child in (self._inode.children or {}).items():
            if child.is_directory:
                entries.append((name, _StagedDirectory(child, self._inodes)))
            elif file := staged_file(child):
                entries.append((name, file))
        return Listing(entries)


class Placer:
    """A stub's node has no parent until it is read, as most never are."""

    def __init__(self, inodes: Inodes) -> None:
        self._inodes = inodes
        self._directories: LRUCache[Inode, Node] = LRUCache(_REMEMBERED_DIRECTORIES)

    def place(self, stub: Inode) -> None:
        if (node := stub.lower) and stub.links:
            directory, name = stub.links[0]
            parent = self._node_of(directory)
            if node.parent is not parent or node.name != name:
                stub.lower = Node(parent, name, node.entry)

    def _node_of(self, directory: Inode) -> Node:
        lineage = [directory]
        while lineage[-1].links:
            lineage.append(lineage[-1].links[0][0])
        parent = None
        for inode in reversed(lineage):
            node, name = self._directories.get(inode), inode.links[0][1] if inode.links else b""
            if node is None or node.parent is not parent or node.name != name:
                node = Node(parent, name, _StagedDirectory(inode, self._inodes))
                self._directories[inode] = node
            parent = node
        assert parent
        return parent
