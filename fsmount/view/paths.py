"""Finding and walking paths in a tree, as the kernel would do for a mount."""

import os
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from cas.errors import CasError, InputError, NotFoundError
from cas.tree import MAX_DEPTH, Deferred, Directory, File, Symlink
from cas.util.text import quoted
from fsmount.view.nodes import Node
from fsmount.view.view import View

_MAX_LINKS = 40


@contextmanager
def naming(node: Node) -> Iterator[None]:
    try:
        yield
    except CasError as error:
        raise CasError(f"cannot read {node.path}: {error}") from None


async def resolved(view: View, node: Node) -> File | Symlink | Directory:
    with naming(node):
        return await view.resolve(node)


async def resolve(view: View, path: str, *, follow_last: bool) -> Node:
    node, links = view.root, 0
    pending = os.fsencode(path).split(b"/")[::-1]
    while pending:
        name = pending.pop()
        if not isinstance(node.entry, Directory):
            raise NotFoundError(f"{quoted(path)}: {node.path} is not a directory")
        if name in (b"", b"."):
            continue
        if name == b"..":
            if node.parent is None:
                raise InputError(f"{quoted(path)} leads out of the tree")
            node = node.parent
            continue
        with naming(node):
            entry, _, _ = await view.find(node, name)
        if entry is None:
            raise NotFoundError(f"{quoted(path)}: no such file or directory in the source")
        child = Node(node, name, entry)
        if isinstance(entry, Deferred) and entry.is_link:
            entry = await resolved(view, child)
        if isinstance(entry, Symlink) and (pending or follow_last):
            links += 1
            if entry.target.startswith(b"/"):
                raise InputError(f"{quoted(path)} leads out of the tree, to {quoted(entry.target)}")
            if links > _MAX_LINKS:
                raise InputError(f"{quoted(path)}: too many levels of symbolic links")
            pending.extend(entry.target.split(b"/")[::-1])
        else:
            node = child
    return node


async def walk(
    view: View, top: Node, visit: Callable[[bytes, Node], Awaitable[None]], *, recursive: bool
) -> None:
    """Visit what is below `top`, parents first, each with its path from `top`."""
    pending = [(b"", top)]
    while pending:
        path, node = pending.pop()
        if node is not top:
            await visit(path, node)
        if isinstance(node.entry, Directory) and (recursive or node is top):
            if path.count(b"/") >= MAX_DEPTH:
                raise InputError(f"directories are nested deeper than {MAX_DEPTH}")
            with naming(node):
                listing, _ = await view.list(node)
            children = [(os.path.join(path, n), Node(node, n, entry)) for n, entry in listing]
            node.listed_files = [n for _, n in children if not isinstance(n.entry, Directory)]
            pending.extend(reversed(children))
