"""Rewrites the marks of one overlay as those of another. Each step leaves the same to be seen."""

import os
import stat
from contextlib import suppress

from cas.errors import CasError, concerning
from cas.util.text import quoted
from fsmount.edits import marks
from fsmount.edits.data_dir import DataDir
from fsmount.edits.errors import LostError
from fsmount.edits.keeping import keep
from fsmount.edits.layer import Layer
from fsmount.edits.survey import survey
from fsmount.edits.syscalls import forced, restore_times, status_of
from fsmount.edits.upper import Upper
from fsmount.edits.upstream import losing_content

_WHITEOUT_PREFIX, _OPAQUE_NAME = b".wh.", b".wh..wh..opq"
_KERNEL_WORK = "work/work"


def was_under_kernel(data: DataDir) -> bool:
    """For want of a state. The kernel gives its own work directory no permissions at all."""
    status = status_of(os.fsencode(data.path / _KERNEL_WORK))
    return status is not None and not stat.S_IMODE(status.st_mode)


def forget_kernel(data: DataDir) -> None:
    """Call once none of its marks is left."""
    with suppress(OSError):
        (data.path / _KERNEL_WORK).chmod(0o700)


def check_disk(data: DataDir) -> None:
    if problem := data.upper.problem():
        raise CasError(f"the disk of {data.path} has no {problem}; give --writable another one")


async def adopt_whiteout_files(upper: Upper) -> None:
    """fuse-overlayfs also marks with empty files, whose names it refuses to its users."""
    for edit in [edit async for edit in survey(upper)]:
        parent, _, name = edit.place.rpartition(b"/")
        is_empty = edit.status and stat.S_ISREG(edit.status.st_mode) and not edit.status.st_size
        if not is_empty or not name.startswith(_WHITEOUT_PREFIX):
            continue
        before = status_of(upper.at(parent))
        hidden = upper.at(parent + b"/" + name.removeprefix(_WHITEOUT_PREFIX))
        if name == _OPAQUE_NAME:
            marks.set_origin(upper.at(parent), marks.OPAQUE)
        elif (status := status_of(hidden)) is None:
            marks.make_whiteout(hidden)
        elif stat.S_ISDIR(status.st_mode) and name.removeprefix(_WHITEOUT_PREFIX).strip(b"."):
            marks.set_origin(hidden, marks.OPAQUE)
        forced(os.unlink, upper.at(edit.place))
        if before:
            restore_times(upper.at(parent), before)


def _is_symlink(path: bytes) -> bool:
    return stat.S_ISLNK(os.lstat(path).st_mode)


async def for_daemon(upper: Upper) -> None:
    async for edit in survey(upper):
        if edit.origin:
            marks.set_origin(upper.at(edit.place), edit.origin)
            marks.remove_origin(upper.at(edit.place), keep=(marks.ORIGIN,))


async def for_kernel(layer: Layer) -> None:
    """The kernel knows neither stubs nor earlier revisions, so what those have is fetched."""
    upper, lower = layer.upper, layer.lower
    edits = [edit async for edit in survey(upper)]
    moved = await losing_content((edit for edit in edits if edit.is_directory), lower)
    for edit in [*moved, *(edit for edit in edits if edit.is_stub)]:
        with concerning(f"{quoted(edit.place[1:])} cannot be read"):
            await keep(layer, edit)
    for edit in [edit async for edit in survey(upper)]:
        path = upper.at(edit.place)
        if edit.is_stub:
            raise CasError(f"{quoted(edit.place[1:])} cannot be read: {LostError()}")
        if edit.status is None and await lower.at(edit.covers) is None:
            os.unlink(path)  # In a directory with nothing beneath, the kernel would list it.
        elif edit.status is None and _is_symlink(path):
            upper.remove(edit.place, is_directory=False, leave_whiteout=True)
        elif edit.origin:
            name = marks.KERNEL_REDIRECT if edit.origin.path else marks.KERNEL_OPAQUE
            os.setxattr(path, name, edit.origin.path or b"y")
            marks.remove_origin(path, keep=(name,))
