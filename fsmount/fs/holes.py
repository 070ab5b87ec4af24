"""`lseek` with SEEK_DATA and SEEK_HOLE, by which `cp`, `tar` and overlays pass over holes."""

import errno
import os
import struct

import trio

from cas.tree import Deferred, File
from cas.util.holes import PAGE_BYTES, runs_in
from fsmount.fs.attributes import needs_content
from fsmount.fs.binding import pyfuse3
from fsmount.view.nodes import Node
from fsmount.view.view import View

_STEP_BYTES = 256 << 10


async def seek_in_tree(view: View, node: Node, offset: int, whence: int) -> int | None:
    """Returns where the next data or hole begins, or None if there is none.

    A source only says that a file has holes. They are found in its checked content, so that no
    wrong map can make a program skip data.
    """
    file = await view.resolve(node) if needs_content(node) else node.shown
    assert isinstance(file, File | Deferred)
    assert file.size is not None
    wants_hole = whence == os.SEEK_HOLE
    if not 0 <= offset < file.size:
        return None
    if isinstance(file, Deferred) or not file.hole_bytes:
        return file.size if wants_hole else offset
    for at in range(offset - offset % PAGE_BYTES, file.size, _STEP_BYTES):
        for is_hole, start, _ in runs_in(await view.read(node, at, _STEP_BYTES)):
            if is_hole == wants_hole:
                return max(offset, at + start)
        await trio.lowlevel.checkpoint()
    return file.size if wants_hole else None


def seek_on_disk(descriptor: int, offset: int, whence: int) -> int | None:
    """As `seek_in_tree`, for an open file."""
    try:
        return os.lseek(descriptor, offset, whence)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
        return None


def seek_reply(position: int | None) -> bytes:
    """Returns the kernel's `fuse_lseek_out`, or raises the error that says "no more"."""
    if position is None:
        raise pyfuse3.FUSEError(errno.ENXIO)
    return struct.pack("=Q", position)
