"""The trees that there are: whose each is, what it takes, and removing it."""

import logging
import os
from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import Any

import trio

from cas.digest import Digest
from cas.errors import CasError, explained
from cas.fetching.retry import on_disk
from cas.util.threads import run_blocking
from fsmount.edits.inodes import Inode
from fsmount.edits.syscalls import forced
from fsmount.outputs.staged import staged_file
from fsmount.outputs.tree import OutputTrees, stubs_below
from fsmount.outputs.workspaces import Owner, write_owners

log = logging.getLogger(__name__)

_LOOK_SECONDS = 2.0
_BLOCK_BYTES = 512


class Inventory:
    """A tree's name is the id that Bazel gives its output base."""

    def __init__(self, trees: OutputTrees, file: Path, owners: dict[str, Owner]) -> None:
        self._trees = trees
        self._file = file
        self._owners = owners
        self._saving = trio.Lock()
        self._indexed: set[bytes] = set()
        # Held to start a build in a tree, and to remove one.
        self.locks: defaultdict[bytes, trio.Lock] = defaultdict(trio.Lock)

    def names(self) -> list[bytes]:
        return sorted(forced(os.listdir, self._trees.layer.upper.at(b"")))

    async def note_owner(self, name: bytes, owner: Owner | None) -> None:
        if self._owners.get(key := os.fsdecode(name)) == owner:
            return
        self._owners.pop(key, None)
        self._owners |= {key: owner} if owner else {}
        try:
            async with self._saving:
                await run_blocking(write_owners, self._file, dict(self._owners))
        except OSError as error:  # A full disk must not keep anyone from cleaning.
            log.warning("cannot record whose the outputs are: %s", explained(error))

    async def stubs(self, name: bytes, top: Inode) -> list[Inode]:
        if name not in self._indexed:
            async for _ in self._trees.walk(top):
                pass
            self._indexed.add(name)
        return stubs_below(top)

    async def remove(self, name: bytes) -> None:
        try:
            await self._trees.remove(self._trees.inodes.root, name)
        finally:
            await self._trees.notices.send_all()
        await self.note_owner(name, None)

    async def is_gone(self, name: bytes) -> bool:
        owner = self._owners.get(os.fsdecode(name), Owner())
        try:
            return await on_disk(owner.is_gone, _LOOK_SECONDS, owner.workspace)
        except CasError:
            return False

    async def report(self, name: bytes) -> dict[str, Any]:
        sizes = dict.fromkeys(("staged_files", "staged_bytes", "local_files", "disk_bytes"), 0)
        if top := await self._trees.find(b"/" + name):
            with self._trees.holding(top):
                if top.is_directory:
                    await self._measure(top, sizes)
        owner = self._owners.get(os.fsdecode(name), Owner())
        return {"id": os.fsdecode(name), **asdict(owner), "gone": await self.is_gone(name), **sizes}

    async def _measure(self, top: Inode, sizes: dict[str, int]) -> None:
        layer, inodes, linked = self._trees.layer, self._trees.inodes, set[int]()
        async for directory, name in self._trees.walk(top):
            if (inode := await layer.find(directory, name)) is None:
                continue
            if file := staged_file(inode):
                sizes["staged_files"] += 1
                sizes["staged_bytes"] += file.size
                continue
            status = inodes.status(inode)
            sizes["local_files"] += not inode.is_directory
            if status.st_ino not in linked:
                sizes["disk_bytes"] += status.st_blocks * _BLOCK_BYTES
            if status.st_nlink > 1:
                linked.add(status.st_ino)
            inodes.forget(inode)


def digest_of(stub: Inode) -> Digest | None:
    """None if its label is damaged, or if it has been written to."""
    file = staged_file(stub)
    return file.content if file and isinstance(file.content, Digest) else None
