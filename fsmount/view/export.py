"""Copies files and directories out of a tree."""

import os
import tempfile
from functools import partial
from pathlib import Path
from typing import BinaryIO

import trio

from cas.errors import CasError, InputError
from cas.tree import Directory, File, Symlink
from cas.util.deep_paths import call_at, remove_tree
from cas.util.holes import append_with_holes
from cas.util.text import quoted
from cas.util.threads import run_blocking
from fsmount.view.nodes import Node
from fsmount.view.paths import naming, resolve, resolved, walk
from fsmount.view.view import View

_CHUNK_BYTES = 1 << 20


async def write_file(view: View, path: str, output: BinaryIO) -> None:
    node = await resolve(view, path, follow_last=True)
    if not path and len(listing := (await view.list(node))[0]) == 1:  # The source is one file.
        node = Node(node, *next(iter(listing)))
    if not isinstance(file := await resolved(view, node), File):
        raise InputError(f"{quoted(path or '/')} is a directory; name a file, or use 'fsmount get'")
    for offset in range(0, file.size, _CHUNK_BYTES):
        # In a thread, as a pipe may stay full for long, and transfers must go on meanwhile.
        await run_blocking(output.write, await _chunk(view, node, offset), abandon=True)


async def copy_out(view: View, path: str, destination: Path) -> None:
    """The copy appears whole or not at all."""
    top = await resolve(view, path, follow_last=True)
    _check_free(destination, top)
    scratch = tempfile.mkdtemp(prefix=".fsmount-get-", dir=destination.parent)
    draft = os.fsencode(scratch) + b"/copy"
    directories: dict[bytes, int] = {}

    async def create(path: bytes, node: Node) -> None:
        try:
            await _create(view, path, node)
        except OSError as error:  # Its own words would name the draft.
            where = destination / os.fsdecode(path.removeprefix(draft).lstrip(b"/"))
            raise CasError(f"cannot write {where}: {error.strerror}") from None
        if isinstance(node.entry, Directory):
            directories[path] = node.entry.mtime_ns

    try:
        await create(draft, top)
        await walk(view, top, lambda name, node: create(draft + b"/" + name, node), recursive=True)
        for directory, mtime_ns in directories.items():  # Last, as filling one changes its time.
            call_at(os.utime, directory, ns=(mtime_ns, mtime_ns))
        _check_free(destination, top)
        os.rename(draft, destination)
    finally:
        remove_tree(Path(scratch))


def _check_free(destination: Path, top: Node) -> None:
    if not destination.parent.is_dir():
        raise CasError(f"the directory {destination.parent} does not exist")
    is_empty_directory = destination.is_dir() and not any(destination.iterdir())
    if os.path.lexists(destination) and not (
        is_empty_directory and isinstance(top.entry, Directory)
    ):
        raise CasError(f"{destination} already exists; choose another --output")


async def _create(view: View, path: bytes, node: Node) -> None:
    """Never follows a link: every call fails if the name exists, and parents are our own."""
    entry = await resolved(view, node)
    if isinstance(entry, Directory):
        call_at(os.mkdir, path, entry.mode | 0o700)
        return
    if isinstance(entry, Symlink):
        call_at(partial(os.symlink, entry.target), path)
    else:
        descriptor = call_at(
            os.open, path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, entry.mode | 0o200
        )
        with os.fdopen(descriptor, "wb") as output:
            for offset in range(0, entry.size, _CHUNK_BYTES):
                chunk = await _chunk(view, node, offset)
                if entry.hole_bytes:
                    append_with_holes(descriptor, chunk, offset)
                else:
                    output.write(chunk)
    call_at(os.utime, path, ns=(entry.mtime_ns, entry.mtime_ns), follow_symlinks=False)


async def _chunk(view: View, node: Node, offset: int) -> bytes:
    await trio.lowlevel.checkpoint()  # Cached reads never yield, and prefetching has to run.
    with naming(node):
        return await view.read(node, offset, _CHUNK_BYTES)
