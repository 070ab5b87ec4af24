"""The kind of mount that `fsmount clone` makes."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial

import trio

from cas.sources.registry import REPOSITORY
from cas.util.threads import run_blocking
from fsmount.clone import catalog
from fsmount.clone.excludes import add_excludes
from fsmount.clone.operations import CloneOperations
from fsmount.clone.session import CloneSession
from fsmount.edits.base import Base, open_base
from fsmount.edits.daemon_overlay import DaemonOverlay
from fsmount.edits.data_dir import DataDir, open_data_dir
from fsmount.edits.editing import editing
from fsmount.edits.preparation import make_ready
from fsmount.edits.state import DAEMON
from fsmount.fs.kind import MountKind, MoveSources, OpenContent, Results
from fsmount.mounts.control import Message
from fsmount.mounts.table import Mount
from fsmount.plan.settings import Plan

log = logging.getLogger(__name__)


def _take_up(data: DataDir) -> bool:
    """Returns whether there is a clone already. One of release 0.2.0 gets our excludes, once."""
    if (is_there := data.clone.exists()) and not catalog.has_record(data.path):
        with suppress(OSError):
            add_excludes(data.clone / "git")
    return is_there


class CloneMount(DaemonOverlay):
    """The daemon's overlay over the commit that was cloned, with a git directory."""

    filesystem: CloneOperations
    operations_class = CloneOperations

    def __init__(
        self, plan: Plan, base: Base, session: CloneSession, nursery: trio.Nursery
    ) -> None:
        super().__init__(plan, base, nursery)
        self._session = session

    @classmethod
    @asynccontextmanager
    async def open(cls, plan: Plan, open_content: OpenContent) -> AsyncIterator[MountKind]:
        async with open_data_dir(plan) as data:
            data.upper.passed_over = b".git"
            is_earlier = await run_blocking(_take_up, data)
            session = CloneSession(data, plan)
            base = await open_base(data, open_content, {REPOSITORY: session.new_source})
            await make_ready(base, DAEMON)
            await run_blocking(catalog.note_mount, data.path, plan.mount_point)
            if is_earlier:
                log.info("taking up the earlier clone in %s; for a new one, add --fresh", data.path)
            async with editing(partial(cls, plan, base, session)) as mount:
                yield mount

    async def start(self, nursery: trio.Nursery, mount: Mount) -> None:
        await nursery.start(self._session.serve, self.filesystem)

    def status(self) -> Message:
        return super().status() | self._session.status()

    async def refresh(self, move_sources: MoveSources, results: Results) -> None:
        await super().refresh(move_sources, results)
        for result in results.values():
            result["is_clone"] = True
