"""The kind of mount that holds Bazel's outputs."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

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
from fsmount.fs.kind import Content, MountKind, OpenContent
from fsmount.mounts.control import Message
from fsmount.mounts.table import Mount
from fsmount.outputs.inventory import Inventory
from fsmount.outputs.operations import OutputOperations
from fsmount.outputs.remote import RemoteCache
from fsmount.outputs.server import serve_methods
from fsmount.outputs.service import OutputService
from fsmount.outputs.tree import OutputTrees
from fsmount.outputs.workspaces import Owner, read_owners, write_owners
from fsmount.plan.settings import Plan
from fsmount.workspace.workspace import WHOLE


class _EmptySource(OutputsSource):
    """An empty tree, as all that is in the mount is in the writable layer."""

    async def resolve(self) -> Revision:
        return Revision(FixedDirectory({}))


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


class OutputsMount(MountKind):
    """The daemon's writable layer with nothing beneath it, and Bazel's Output Service."""

    def __init__(
        self, plan: Plan, content: Content, data: DataDir, owners: dict[str, Owner], server: Server
    ) -> None:
        workspace, context = content.workspace, content.workspace.sources[WHOLE].context
        lower = Lower(content.view, workspace.root)
        operations = OutputOperations(data.upper, lower, workspace, server.blobs)
        context.resources.callback(operations.layer.close)
        super().__init__(plan, content, operations)
        function = FUNCTIONS.get(workspace.sources[WHOLE].source.digest_function or "")
        remote = RemoteCache(server, function, offline=context.offline)
        trees = OutputTrees(operations)
        self._inventory = Inventory(trees, data.owners_file, owners)
        self._service = OutputService(trees, self._inventory, remote, context.timeout)

    @classmethod
    @asynccontextmanager
    async def open(cls, plan: Plan, open_content: OpenContent) -> AsyncIterator[MountKind]:
        async with open_data_dir(plan) as data:
            owners = await run_blocking(_prepare, data)
            content = await open_content(data.times_file, {OUTPUTS: _EmptySource})
            whole = content.workspace.sources[WHOLE]
            assert whole.source.remote
            server = await Server.of(whole.source.remote, whole.context)
            yield cls(plan, content, data, owners, server)

    async def start(self, nursery: trio.Nursery, mount: Mount) -> None:
        socket, on_call = self.plan.output_service, self.filesystem.poller.rest
        await nursery.start(serve_methods, socket, self._service.methods, on_call)

    async def answer(self, request: Message) -> Message | None:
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
            case {"command": "diff" | "beneath" | "prefetch" | "pin" | "unpin" as command}:
                raise CasError(f"{command} does not apply to Bazel's outputs")
        return None
