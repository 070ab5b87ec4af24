"""Prints the entries of a directory."""

import os
import stat
import sys

from cas.tree import Directory, File, Symlink
from cas.util.text import printable
from fsmount.view.nodes import Node
from fsmount.view.paths import resolve, resolved, walk
from fsmount.view.view import View


async def print_listing(view: View, path: str, long: bool, recursive: bool) -> None:
    is_terminal = sys.stdout.isatty()

    async def show(name: bytes, node: Node) -> None:
        line = _long_form(name, await resolved(view, node)) if long else name
        sys.stdout.buffer.write((printable(line).encode() if is_terminal else line) + b"\n")
        if is_terminal:
            sys.stdout.buffer.flush()

    top = await resolve(view, path, follow_last=False)
    if isinstance(top.entry, Directory):
        await walk(view, top, show, recursive=recursive)
    else:
        await show(os.fsencode(path), top)


def _long_form(name: bytes, entry: File | Symlink | Directory) -> bytes:
    if isinstance(entry, File):
        mode, size = stat.S_IFREG | entry.mode, entry.size
    elif isinstance(entry, Directory):
        mode, size = stat.S_IFDIR | entry.mode, 0
    else:
        mode, size, name = stat.S_IFLNK | 0o777, len(entry.target), name + b" -> " + entry.target
    return b"%b %12d %b" % (stat.filemode(mode).encode(), size, name)
