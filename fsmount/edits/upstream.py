"""What another revision of the tree means for the edits."""

import os
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager

from cas.tree import Deferred, File
from fsmount.edits import marks
from fsmount.edits.inodes import Inode
from fsmount.edits.layer import Layer, origin_node
from fsmount.edits.lower import Lower, fingerprint_of, is_directory
from fsmount.edits.survey import Edit
from fsmount.edits.upper import Upper


async def _bases(edit: Edit, lower: Lower) -> AsyncIterator[tuple[str, str]]:
    """The paths of the tree that an edit depends on, each with what is there."""
    for path in {edit.covers, edit.origin and edit.origin.path}:
        if path:
            node = await lower.at(path)
            if edit.is_directory and not edit.origin:  # What changes in it shows through.
                is_in_the_way = node is not None and not is_directory(node)
                yield os.fsdecode(path) + "/", fingerprint_of(node) if is_in_the_way else ""
            else:
                yield os.fsdecode(path), fingerprint_of(node)


async def beneath(edits: Iterable[Edit], lower: Lower) -> dict[str, str]:
    return {path: was for edit in edits async for path, was in _bases(edit, lower) if was}


async def overtaken(edits: Iterable[Edit], before: Mapping[str, str], new: Lower) -> list[Edit]:
    """Those that depend on something which `new` has changed, added or removed."""
    return [
        edit
        for edit in edits
        if [path async for path, now in _bases(edit, new) if before.get(path, "") != now]
    ]


async def losing_content(edits: Iterable[Edit], new: Lower) -> list[Edit]:
    """The stubs and moved directories whose content `new` does not have."""
    return [
        edit
        for edit in edits
        if edit.origin
        and edit.origin.path
        and await origin_node(new, edit.origin, of_directory=edit.is_directory) is None
    ]


async def make_whole(layer: Layer, place: bytes) -> None:
    """Copies in all that the entry at `place` has from the tree."""
    async with _held(layer, layer.inodes.root, place.split(b"/")[1:]) as inode:
        if inode and inode.is_directory and inode.lower:
            layer.copy_up.directory(inode)
            for name in list(await layer.names(inode)):
                await make_whole(layer, inode.place + b"/" + name)
        elif inode and inode.lower:
            await layer.copy_up.content(inode)


async def keep(layer: Layer, edit: Edit) -> None:
    """Makes a stub or a moved directory independent of the tree."""
    assert edit.origin
    if await origin_node(layer.lower, edit.origin, of_directory=edit.is_directory):
        await make_whole(layer, edit.place)
        place = layer.upper.at(edit.place)
        # Unless something else has been moved there meanwhile.
        if layer.upper.has_directory(edit.place) and marks.origin_of(place, None) == edit.origin:
            marks.set_origin(place, marks.OPAQUE)


@asynccontextmanager
async def _held(layer: Layer, top: Inode, names: list[bytes]) -> AsyncIterator[Inode | None]:
    inode: Inode | None = top
    held = []
    try:
        for name in names:
            if inode := await layer.find(inode, name) if inode and inode.is_directory else None:
                inode.lookups += 1
                held.append(inode)
        yield inode
    finally:
        for each in held:
            layer.inodes.forget(each, 1)


async def follow(upper: Upper, edit: Edit, new: Lower) -> bool:
    """A stub that was never moved takes the new content, if the old cannot be had."""
    if not edit.is_stub or not edit.origin or edit.origin.path != edit.covers:
        return False
    node = await new.at(edit.covers)
    if node is None or not isinstance(entry := node.entry, File | Deferred):
        return False
    if isinstance(entry, Deferred) and entry.is_link:
        return False
    marks.set_origin(upper.at(edit.place), marks.Origin(edit.covers, fingerprint_of(node)))
    return True
