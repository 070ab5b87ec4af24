"""Decides which bytes of a local tree go into which block, and reads them."""

import logging
import os
import stat
from pathlib import Path
from typing import NamedTuple

from cas.clients.arvados.locator import MAX_BLOCK_BYTES
from cas.errors import InputError
from cas.tree import MAX_DEPTH
from cas.util.deep_paths import call_at, names_in

log = logging.getLogger(__name__)

_OWN_BLOCKS_BYTES = MAX_BLOCK_BYTES // 2  # Alone in its blocks, a file is stored only once.


class Piece(NamedTuple):
    """A part of a local file that goes into a block."""

    path: bytes
    version: tuple[int, int]  # The file's size and time when it was listed.
    start: int
    length: int


class BlockSpan(NamedTuple):
    """Where in which block a part of a file is."""

    block: int
    offset: int
    length: int


class Packing:
    """Depends only on names and sizes, so the same tree always gives the same blocks."""

    def __init__(self, top: Path) -> None:
        self.blocks: list[list[Piece]] = []
        self.directories: dict[tuple[bytes, ...], dict[bytes, list[BlockSpan]]] = {}
        self.size = 0
        self._room = 0
        path, status = os.fsencode(top), top.stat()
        if stat.S_ISDIR(status.st_mode):
            self._walk(path, status)
        elif stat.S_ISREG(status.st_mode):
            self.directories[()] = {os.fsencode(top.name): self._place(path, status)}
        else:
            raise InputError(f"{top} is neither a file nor a directory")

    def _walk(self, top: bytes, status: os.stat_result) -> None:
        """In the order of a normalized manifest. Keep has no symlinks, so they are followed."""
        pending: list[tuple[tuple[bytes, ...], set[tuple[int, int]]]]
        pending = [((), {(status.st_dev, status.st_ino)})]
        while pending:
            names, ancestors = pending.pop()
            if len(names) > MAX_DEPTH:
                raise InputError(f"directories are nested deeper than {MAX_DEPTH}")
            files = self.directories[names] = {}
            below = []
            parent = os.path.join(top, b"/".join(names))
            for name in sorted(names_in(parent)):
                path = os.path.join(parent, name)
                if call_at(os.path.islink, path) and not call_at(os.path.exists, path):
                    _leave_out(path, "it is a link that leads nowhere")
                elif stat.S_ISREG((status := call_at(os.stat, path)).st_mode):
                    files[name] = self._place(path, status)
                elif not stat.S_ISDIR(status.st_mode):
                    _leave_out(path, "it is neither a file nor a directory")
                elif (inode := (status.st_dev, status.st_ino)) in ancestors:
                    _leave_out(path, "it is a link to a directory above it")
                else:
                    below.append(((*names, name), ancestors | {inode}))
            pending += reversed(below)

    def _place(self, path: bytes, status: os.stat_result) -> list[BlockSpan]:
        size, places = status.st_size, []
        is_alone = size > _OWN_BLOCKS_BYTES
        for start in range(0, size, MAX_BLOCK_BYTES):
            length = min(size - start, MAX_BLOCK_BYTES)
            if is_alone or length > self._room:
                self.blocks.append([])
                self._room = MAX_BLOCK_BYTES
            places.append(BlockSpan(len(self.blocks) - 1, MAX_BLOCK_BYTES - self._room, length))
            self.blocks[-1].append(Piece(path, _version(status), start, length))
            self._room = 0 if is_alone else self._room - length
        self.size += size
        return places


def read_block(pieces: list[Piece]) -> bytes:
    parts: list[bytes] = []
    for path, version, start, length in pieces:
        with open(call_at(os.open, path, os.O_RDONLY), "rb") as file:
            file.seek(start)
            parts.append(file.read(length))
            if len(parts[-1]) != length or _version(os.fstat(file.fileno())) != version:
                raise InputError(f"{os.fsdecode(path)} changed while it was read; run this again")
    return b"".join(parts)


def _version(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns


def _leave_out(path: bytes, cause: str) -> None:
    log.warning("leaving out %s: %s", os.fsdecode(path), cause)
