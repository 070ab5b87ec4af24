"""Answers the requests that git makes of the daemon inside a clone's git directories."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import trio
from cachetools import TTLCache

from cas.util.linux import identity_of
from cas.util.threads import run_blocking
from fsmount.clone import sparse
from fsmount.clone.callers import git_command_of, invocation_of
from fsmount.clone.layer import CloneLayer
from fsmount.clone.monitor import Monitor
from fsmount.clone.objects import Blobs
from fsmount.clone.old_git.private_index import PrivateIndexes
from fsmount.clone.operations import Made
from fsmount.clone.placement import keep_before_removal
from fsmount.clone.state import Repository
from fsmount.edits.data_dir import DataDir
from fsmount.edits.inodes import Inode
from fsmount.edits.syscalls import status_of

_LOOK_SECONDS = 5.0  # The kernel makes us wait for a process that is in a page fault.
_KEPT_COPIES, _KEPT_SECONDS = 4, 2.0  # The kernel asks twice as git opens the index.


async def _command_of(caller: int) -> list[str]:
    with trio.move_on_after(_LOOK_SECONDS):
        return await git_command_of(caller)
    return []


def _version_of(file: Path) -> tuple[int, int, int] | None:
    status = status_of(os.fsencode(file))
    # Not the ctime, which we change ourselves by linking to the index as we copy it.
    return status and (status.st_ino, status.st_mtime_ns, status.st_size)


class Service:
    """The `GitService` of a mounted clone. `is_new` says that it was made for this mount."""

    def __init__(
        self,
        data: DataDir,
        mount_point: Path,
        layer: CloneLayer,
        top: Repository,
        blobs: Mapping[int, Blobs],
        *,
        is_new: bool,
    ) -> None:
        self._data, self._mount_point, self._layer, self._blobs = data, mount_point, layer, blobs
        self._monitors = {
            each.number: Monitor(layer, each, is_new=is_new) for each in top.with_submodules()
        }
        self._indexes = PrivateIndexes(data.clone)
        self._copies: TTLCache[object, Made | None] = TTLCache(_KEPT_COPIES, _KEPT_SECONDS)

    async def answer(self, repository: Repository, name: bytes, place: bytes, caller: int) -> bytes:
        return await self._monitors[repository.number].script_for(name, place, caller)

    async def index_for(self, repository: Repository, name: bytes, caller: int) -> Made | None:
        command, directory = await _command_of(caller), self._data.clone / repository.git_directory
        is_sparse = await sparse.applies_patterns(command, self._layer, repository)
        if not is_sparse and not await self._indexes.concerns(command, caller):
            return None
        index = directory / os.fsdecode(name)
        # A command may read the index again after it, or a git that it has run, has replaced that.
        if (key := (caller, index, await run_blocking(_version_of, index))) in self._copies:
            return self._copies.get(key)
        monitor, invocation = self._monitors[repository.number], await invocation_of(caller)
        named = invocation and os.path.basename(invocation.variables.get("GIT_INDEX_FILE", "index"))
        if not invocation or named != os.fsdecode(name) or not (top := await monitor.work_tree()):
            return None
        blobs = self._blobs[repository.number]
        with suppress(ProcessLookupError, FileNotFoundError):  # It has ended, or has no index.
            if is_sparse:  # What it is told holds in any work tree.
                self._copies[key] = await sparse.with_stat(index, self._layer, top, blobs)
            elif await run_blocking(self._is_in, top, caller):
                self._copies[key] = await self._indexes.copy(index, monitor, invocation)
        return self._copies.get(key)

    def _is_in(self, top: Inode, caller: int) -> bool:
        """git has changed to the top of its work tree by now. The monitor knows only one."""
        device, _ = identity_of(self._mount_point)
        with suppress(PermissionError):
            return identity_of(f"/proc/{caller}/cwd") == (device, top.number)
        return False

    async def may_write_index(self, caller: int) -> bool:
        return not await self._indexes.concerns(await _command_of(caller), caller)

    async def note_removal(self) -> None:
        await run_blocking(keep_before_removal, self._data)
