"""Parses git's tree objects. Every name of a repository enters here, and is checked here."""

import re
from itertools import pairwise

from cas.errors import InputError
from cas.fetching.fetcher import Fetcher
from cas.fetching.named_entry import NamedEntry
from cas.sources.git.objects import TREE
from cas.tree import MAX_NAME_BYTES, check_name
from cas.util.text import quoted
from cas.util.threads import run_blocking

SUBMODULE_MODE = 0o160000

TreeEntry = tuple[bytes, bytes, bytes]  # A mode in octal, a name and a raw id.

_MAX_TREE_BYTES = 128 << 20
_PARSE_IN_THREAD_BYTES = 128 << 10
_ENTRY = {
    size: re.compile(
        rb"(0?4[0-7]{4}|1[026][0-7]{4}) ([^\0]{1,%d})\0(.{%d})" % (MAX_NAME_BYTES, size), re.DOTALL
    )
    for size in (20, 32)
}
# git refuses each name that Windows or macOS would take for .git, where hooks are run from.
_DOT_GIT = re.compile(rb"(?i)[/\\]((?:\.git|git~1)[. ]*)[/\\:]")


async def read_tree(trees: Fetcher[bytes], tree_id: bytes) -> list[TreeEntry]:
    """Returns the entries of a tree, in git's order."""
    data = await NamedEntry(trees, TREE + tree_id).content(_MAX_TREE_BYTES)
    try:
        if len(data) > _PARSE_IN_THREAD_BYTES:
            return await run_blocking(lambda: parse_tree(data, len(tree_id)))
        return parse_tree(data, len(tree_id))
    except InputError as error:
        raise InputError(f"the git tree {tree_id.hex()} is malformed: {error}") from None


def parse_tree(data: bytes, id_bytes: int) -> list[TreeEntry]:
    """Refuses a tree in which any name could lead out of it, or into a git directory."""
    entries: list[TreeEntry] = _ENTRY[id_bytes].findall(data)
    modes, names, _ = zip(*entries, strict=True) if entries else ((), (), ())
    joined = b"/".join([b"", *names, b""])
    # Each entry also has a space, a NUL and an id, and `joined` has a slash for each and one more.
    if sum(map(len, modes)) + len(joined) - 1 + len(entries) * (1 + id_bytes) != len(data):
        raise InputError("it does not parse, or has a name that is empty or too long")
    distinct = set(names)
    if joined.count(b"/") > len(names) + 1 or not distinct.isdisjoint((b".", b"..")):
        for name in names:
            check_name(name)
    if found := _DOT_GIT.search(joined):
        raise InputError(f"it has an entry named {quoted(found[1])}, which git refuses too")
    if len(distinct) < len(names):
        twice = next(a for a, b in pairwise(sorted(names)) if a == b)
        raise InputError(f"the name {quoted(twice)} appears twice")
    return entries
