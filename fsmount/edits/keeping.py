"""Makes stubs and moved directories independent of the revision that has their content."""

import trio

from cas.errors import OUTAGES, CasError
from fsmount.edits import marks
from fsmount.edits.inodes import Inode
from fsmount.edits.layer import Layer
from fsmount.edits.lower import fingerprint_of, is_directory, is_link
from fsmount.edits.survey import Edit


async def keep(layer: Layer, edit: Edit) -> None:
    """Copies in all that it has from the tree, unless it has been moved meanwhile."""
    if inode := await _inode_of(layer, edit):
        with layer.inodes.holding(inode):
            await (_keep_directory(layer, inode) if inode.is_directory else layer.fill(inode))


async def _keep_directory(layer: Layer, top: Inode) -> None:
    """One file that cannot be had does not stop the others from being copied."""
    pending: list[tuple[Inode, list[bytes]]] = []
    failed: CasError | None = None

    async def enter(directory: Inode) -> None:
        names = list(await layer.names(directory))
        directory.lookups += 1
        pending.append((directory, names))

    async def copy(child: Inode) -> None:
        if not child.is_directory:
            if child.upper is None:
                await layer.fill(child)
        elif (child.lower or child.missing) and not layer.inodes.origin_of(child):
            await enter(child)

    try:
        await enter(top)
        while pending:
            await trio.lowlevel.checkpoint()
            directory, names = pending[-1]
            if not names:
                if not failed and not directory.is_removed:
                    _cut_off(layer, directory)
                layer.inodes.forget(pending.pop()[0], 1)
                continue
            try:
                if child := await layer.find(directory, names.pop()):
                    with layer.inodes.holding(child):
                        await copy(child)
            except OUTAGES:
                raise
            except CasError as error:
                failed = error
    finally:
        for directory, _ in pending:
            layer.inodes.forget(directory, 1)
    if failed:
        raise failed


def _cut_off(layer: Layer, directory: Inode) -> None:
    layer.copy_up.directory(directory)
    marks.set_origin(layer.inodes.file_of(directory), marks.OPAQUE)
    directory.lower = None


async def follow(layer: Layer, edit: Edit) -> Inode | None:
    """Gives a stub that was never moved the content that the tree has now, and returns it."""
    if not edit.is_stub or not edit.origin or edit.origin.path != edit.covers:
        return None
    node = await layer.lower.at(edit.covers)
    if node is None or is_directory(node) or is_link(node):
        return None
    if stub := await _inode_of(layer, edit):
        with layer.inodes.holding(stub):
            origin = marks.LowerOrigin(edit.covers, fingerprint_of(node))
            marks.set_origin(layer.inodes.file_of(stub), origin)
            stub.lower, stub.missing = node, None
    return stub


async def _inode_of(layer: Layer, edit: Edit) -> Inode | None:
    """Returns None if its place has something else by now."""
    inode = layer.inodes.root
    for name in edit.place.split(b"/")[1:]:
        with layer.inodes.holding(inode):
            child = await layer.find(inode, name) if inode.is_directory else None
        if child is None:
            return None
        inode = child
    if (inode.is_stub or inode.is_directory) and layer.inodes.origin_of(inode) == edit.origin:
        return inode
    layer.inodes.forget(inode)
    return None
