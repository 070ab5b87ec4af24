"""The life of an `outputs:` mount: its directory, its socket, and the commands that concern it."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import trio

from cas.digest import FUNCTIONS
from cas.errors import CasError
from cas.sources.reapi.server import Server
from cas.sources.reapi.source import OutputsSource
from cas.sources.registry import OUTPUTS
from cas.sources.source import Revision
from cas.tree import FixedDirectory
from cas.util.threads import run_blocking
from fsmount.edits.conversion import check_disk
from fsmount.edits.data_dir import DataDir, open_data_dir
from fsmount.edits.lower import Lower
from fsmount.mounts.control import Message
from fsmount.outputs.inventory import Inventory
from fsmount.outputs.operations import OutputOperations
from fsmount.outputs.remote import RemoteCache
from fsmount.outputs.server import listening
from fsmount.outputs.service import OutputService
from fsmount.outputs.tree import OutputTrees
from fsmount.outputs.workspaces import Owner, read_owners, write_owners
from fsmount.plan.settings import Plan
from fsmount.view.view import View
from fsmount.workspace.workspace import WHOLE, Workspace


class _EmptySource(OutputsSource):
    """All that is in the mount is in the writable layer."""

    async def resolve(self) -> Revision:
        return Revision(FixedDirectory({}))


@asynccontextmanager
async def outputs_in(plan: Plan, workspace: Workspace) -> AsyncIterator["Outputs"]:
    """Before the workspace is opened."""
    workspace.own_kinds[OUTPUTS] = _EmptySource
    async with open_data_dir(plan) as data:
        yield Outputs(plan, workspace, data, await run_blocking(partial(_prepare, data)))


def _prepare(data: DataDir) -> dict[str, Owner]:
    owners = read_owners(data.owners_file)
    data.upper.recover()
    check_disk(data)
    data.upper.reserve.fill()
    if owners is None:
        try:
            write_owners(data.owners_file, {})
        except OSError:
            # A damaged one still says what the directory holds, and the disk may be full.
            if not os.path.lexists(data.owners_file):
                raise
    return owners or {}


class Outputs:
    """Puts the service together, over the daemon's writable layer."""

    def __init__(
        self,
        plan: Plan,
        workspace: Workspace,
        data: DataDir,
        owners: dict[str, Owner],
    ) -> None:
        self._plan = plan
        self._workspace = workspace
        self._data = data
        self._owners = owners

    async def open(self, view: View) -> OutputOperations:
        source, context = self._plan.source, self._workspace.sources[WHOLE].context
        assert source
        assert source.remote
        server = await Server.of(source.remote, context)
        function = FUNCTIONS.get(source.digest_function or "")
        remote = RemoteCache(server, function, offline=context.offline)
        lower = Lower(view, self._workspace.root)
        operations = OutputOperations(self._data.upper, lower, context, server.blobs)
        context.resources.callback(operations.layer.close)
        self._poller = operations.poller
        trees = OutputTrees(operations)
        self._inventory = Inventory(trees, self._data.owners_file, self._owners)
        self._service = OutputService(trees, self._inventory, remote, context.timeout)
        return operations

    async def serve(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        assert self._plan.output_service
        async with listening(self._plan.output_service, self._service.methods(), self._poller.rest):
            task_status.started()
            await trio.sleep_forever()

    async def answer(self, request: Message) -> Message | None:
        """None for a command that is as in any mount."""
        inventory = self._inventory
        match request:
            case {"command": "workspaces"}:
                return {"workspaces": [await inventory.report(name) for name in inventory.names()]}
            case {"command": "refresh"}:
                return {"results": []}
            case {"command": "prune", "dry_run": bool(is_dry_run)}:
                gone = [name for name in inventory.names() if await inventory.is_gone(name)]
                reports = [await inventory.report(name) for name in gone]
                for name in () if is_dry_run else gone:
                    await self._service.remove_tree(name)
                return {"workspaces": reports}
            case {"command": "diff" | "prefetch" | "pin" | "unpin" as command}:
                raise CasError(f"{command} does not apply to Bazel's outputs")
        return None
