"""Lists every entry of a commit, and refuses a commit that git could not check out."""

import stat
from graphlib import TopologicalSorter
from typing import NamedTuple

import trio

from cas.errors import InputError
from cas.fetching.fetcher import Fetcher
from cas.sources.git.tree_object import TreeEntry, read_tree
from cas.util.text import quoted
from cas.util.threads import run_blocking

# A few kilobytes of trees that name each other many times can stand for billions of files.
MAX_ENTRIES = 10_000_000
_MAX_TOTAL_PATH_BYTES = 2 << 30
_MAX_NAME_BYTES, _MAX_PATH_BYTES = 255, 4095
_TREES_PER_TURN = 64
_DIRECTORY_MODES = (b"4", b"04")


class Item(NamedTuple):
    """A file, symlink, directory or submodule."""

    mode: int
    id: str
    path: bytes

    @property
    def is_blob(self) -> bool:
        return stat.S_ISREG(self.mode) or stat.S_ISLNK(self.mode)

    def is_file_named(self, *names: bytes) -> bool:
        is_likely = self.path.endswith(names) and stat.S_ISREG(self.mode)
        return is_likely and self.path.rpartition(b"/")[2] in names


async def items_of(trees: Fetcher[bytes], tree: str) -> list[Item]:
    """Returns all that is below a tree in git's order, with a directory before what is in it."""
    root = bytes.fromhex(tree)
    entries: dict[bytes, list[TreeEntry]] = {}
    subtrees: dict[bytes, list[tuple[bytes, bytes]]] = {}
    pending = [root]
    while pending:
        if (tree_id := pending.pop()) not in entries:
            found = entries[tree_id] = await read_tree(trees, tree_id)
            inner = [(each, n) for mode, n, each in found if mode.startswith(_DIRECTORY_MODES)]
            subtrees[tree_id] = inner
            pending += (each for each, _ in inner)
            if len(entries) % _TREES_PER_TURN == 0:
                await trio.lowlevel.checkpoint()
    await run_blocking(_check_size, entries, subtrees)
    return await run_blocking(_flattened, entries, root)


def _check_size(
    entries: dict[bytes, list[TreeEntry]], subtrees: dict[bytes, list[tuple[bytes, bytes]]]
) -> None:
    counts: dict[bytes, int] = {}
    sizes: dict[bytes, int] = {}  # Of the directories' part of the paths.
    graph = {tree: [each for each, _ in inner] for tree, inner in subtrees.items()}
    for tree in TopologicalSorter(graph).static_order():
        counts[tree] = len(entries[tree]) + sum(counts[each] for each in graph[tree])
        sizes[tree] = sum(sizes[e] + counts[e] * (len(name) + 1) for e, name in subtrees[tree])
        if counts[tree] > MAX_ENTRIES or sizes[tree] > _MAX_TOTAL_PATH_BYTES:
            raise InputError(
                f"a clone may have {MAX_ENTRIES:,} entries, with 2 GiB of paths; "
                "this commit has more, so use 'fsmount mount'"
            )


def _flattened(entries: dict[bytes, list[TreeEntry]], root: bytes) -> list[Item]:
    items: list[Item] = []
    stack = [(b"", iter(entries[root]))]
    while stack:
        prefix, rest = stack[-1]
        for mode, name, object_id in rest:
            items.append(Item(int(mode, 8), object_id.hex(), prefix + name))
            if mode.startswith(_DIRECTORY_MODES):
                stack.append((prefix + name + b"/", iter(entries[object_id])))
                break
        else:
            stack.pop()
    return items


def check_lengths(items: list[Item]) -> None:
    """Refuses what no disk would take, as git could then neither write nor commit it."""
    for path in (item.path for item in items if len(item.path) > _MAX_NAME_BYTES):
        if len(path) > _MAX_PATH_BYTES or len(path.rpartition(b"/")[2]) > _MAX_NAME_BYTES:
            raise InputError(f"git cannot check out {quoted(path)}: the name is too long")
