"""How the mount differs from the tree, file by file. It fetches no content."""

import os
import stat
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass

import trio

from cas.digest import Digest, HashFunction
from cas.tree import File, Symlink
from cas.util.threads import run_blocking
from fsmount.edits.directories import GONE, Directories
from fsmount.edits.lower import Lower, is_directory, is_link, origin_node, path_in_tree
from fsmount.edits.survey import Edit, edits_in
from fsmount.edits.syscalls import forced
from fsmount.edits.turns import in_turns
from fsmount.edits.upper import Upper
from fsmount.view.nodes import Node

_CHUNK_BYTES = 1 << 20


@dataclass
class Change:
    """Paths are like a/b. A mode is 0 where there is nothing."""

    path: str
    old_mode: int
    mode: int
    origin: str | None = None  # The path of the tree whose content it has, if any.
    is_renamed: bool = False  # Whether `origin` is gone, and `old_mode` is that one's.


# A place, what the tree has there, its edit, and what is shown there from the tree.
_Pair = tuple[bytes, Node | None, Edit | None, Node | None]


async def changes(upper: Upper, lower: Lower) -> list[Change]:
    with upper.directories() as directories:
        return await _changes(directories, lower)


async def _changes(directories: Directories, lower: Lower) -> list[Change]:
    found: list[Change] = []
    removed: dict[Digest, str] = {}
    added: list[tuple[Change, Edit]] = []
    top = Edit(b"", os.stat(directories.at(b"")), b"", None)
    pending = [
        pair async for pair in _inside(directories, lower, (b"", lower.root, top, lower.root))
    ]
    while pending:
        await trio.lowlevel.checkpoint()
        place, was, edit, shown = pair = pending.pop()
        old, new = _mode_of(was), edit.status.st_mode if edit and edit.status else _mode_of(shown)
        path = os.fsdecode(place[1:])
        if stat.S_ISDIR(old) or stat.S_ISDIR(new):
            inside = [each async for each in _inside(directories, lower, pair)]
            pending += inside
            if stat.S_ISDIR(old) != stat.S_ISDIR(new) and not inside:
                found.append(Change(path + "/", old * stat.S_ISDIR(old), new * stat.S_ISDIR(new)))
            old, new = old * (not stat.S_ISDIR(old)), new * (not stat.S_ISDIR(new))
        if old != new or (
            old and was and not await _has_same_content(directories, was, edit, shown)
        ):
            origin = os.fsdecode(path_in_tree(shown)[1:]) if shown and new else None
            found.append(Change(path, old, new, origin))
            if not new and was and (digest := _known_digest(was)):
                removed[digest] = path
            elif not old and not origin and edit and stat.S_ISREG(new):
                added.append((found[-1], edit))
    await _find_origins(directories, added, removed)
    return sorted(_with_renames(found), key=lambda change: os.fsencode(change.path))


async def _inside(directories: Directories, lower: Lower, pair: _Pair) -> AsyncIterator[_Pair]:
    place, was, own, shown = pair
    was, shown = (each if is_directory(each) else None for each in (was, shown))
    by_name = {}
    if own and own.is_directory:
        edits = edits_in(directories, place, own.beneath)
        by_name = {edit.place.rpartition(b"/")[2]: edit async for edit in edits}
    names = set(by_name)
    if not (was and shown and was.path_hash == shown.path_hash):
        for directory in filter(None, (was, shown)):
            names.update((await lower.listing(directory)).names)
    async for name in in_turns(names - {directories.passed_over}):
        edit, node = by_name.get(name), await lower.child(shown, name)
        if edit and edit.origin:
            node = await origin_node(lower, edit.origin, of_directory=edit.is_directory)
        elif edit and not (edit.is_directory and is_directory(node)):
            node = None
        yield place + b"/" + name, await lower.child(was, name), edit, node


def _mode_of(node: Node | None) -> int:
    if node is None:
        return 0
    if isinstance(node.entry, Symlink) or is_link(node):
        return stat.S_IFLNK | 0o777
    return (stat.S_IFDIR if is_directory(node) else stat.S_IFREG) | node.entry.mode


async def _has_same_content(
    directories: Directories, was: Node, edit: Edit | None, shown: Node | None
) -> bool:
    """False if only a fetch could tell."""
    if shown or edit is None or edit.status is None:
        return shown is not None and shown.entry.fingerprint == was.entry.fingerprint
    if isinstance(entry := was.peek(), Symlink):
        with suppress(*GONE):  # It has been moved meanwhile.
            return bool(forced(os.readlink, directories.at(edit.place)) == entry.target)
    digest = _known_digest(was)
    if digest is None or digest.size != edit.status.st_size:
        return False
    return await _digest_of(directories, edit, digest.function) == digest


def _known_digest(node: Node) -> Digest | None:
    entry = node.peek()
    return entry.content if isinstance(entry, File) and isinstance(entry.content, Digest) else None


async def _digest_of(directories: Directories, edit: Edit, function: HashFunction) -> Digest | None:
    """None if it has been moved meanwhile."""
    try:
        descriptor = forced(
            os.open, directories.at(edit.place), os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        )
    except GONE:
        return None
    with os.fdopen(descriptor, "rb") as file:
        hasher = function.new()
        while chunk := await run_blocking(file.read, _CHUNK_BYTES):
            hasher.update(chunk)
        return Digest(function, hasher.digest(), file.tell())


async def _find_origins(
    directories: Directories, added: list[tuple[Change, Edit]], removed: dict[Digest, str]
) -> None:
    """A file whose content was at hand is copied as it is renamed, and only that content tells."""
    functions = {digest.size: digest.function for digest in removed if digest.size}
    async for change, edit in in_turns(added):
        function = functions.get(edit.status.st_size) if edit.status else None
        if function:
            digest = await _digest_of(directories, edit, function)
            change.origin = removed.pop(digest, None) if digest else None


def _with_renames(found: list[Change]) -> list[Change]:
    removed = {change.path: change for change in found if not change.mode}
    for change in found:
        if not change.old_mode and change.origin in removed:
            change.old_mode, change.is_renamed = removed.pop(change.origin).old_mode, True
    return [change for change in found if change.mode or change.path in removed]
