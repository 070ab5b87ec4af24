"""Answers the requests that git makes of the daemon inside a clone's git directories."""

from pathlib import Path

from cas.util.threads import run_blocking
from fsmount.clone.layer import CloneLayer
from fsmount.clone.monitor import Monitor
from fsmount.clone.old_git.private_index import PrivateIndexes
from fsmount.clone.operations import Made
from fsmount.clone.placement import keep_before_removal
from fsmount.clone.state import Repository
from fsmount.edits.data_dir import DataDir


class Service:
    """The `GitService` of a mounted clone. `is_new` says that it was made for this mount."""

    def __init__(
        self, data: DataDir, mount_point: Path, layer: CloneLayer, top: Repository, *, is_new: bool
    ) -> None:
        self._data = data
        self._monitors = {
            each.number: Monitor(layer, each, is_new=is_new) for each in top.with_submodules()
        }
        self._indexes = PrivateIndexes(data.clone, mount_point)

    async def answer(self, repository: Repository, name: bytes, place: bytes, caller: int) -> bytes:
        return await self._monitors[repository.number].script_for(name, place, caller)

    async def index_for(self, repository: Repository, name: bytes, caller: int) -> Made | None:
        monitor = self._monitors[repository.number]
        return await self._indexes.index_for(repository, monitor, name, caller)

    async def may_write_index(self, caller: int) -> bool:
        return not await self._indexes.concerns(caller)

    async def note_removal(self) -> None:
        await run_blocking(keep_before_removal, self._data)
