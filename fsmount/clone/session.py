"""A clone for as long as it is mounted."""

import errno
import logging
import os
import shutil
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from cas.clients.reapi.qualifiers import BRANCH, COMMIT
from cas.errors import CasError, InputError, OfflineError, explained
from cas.fetching.context import FetchContext
from cas.sources.git.address import Address
from cas.sources.git.bare import BareRepository
from cas.sources.git.objects import BLOB
from cas.sources.git.source import GitSource
from cas.sources.source import Revision, Source
from cas.sources.spec import SourceSpec
from cas.util.durable import sync_directory, sync_tree
from cas.util.text import quoted
from cas.util.threads import run_blocking, run_to_end
from fsmount.clone import git_directory
from fsmount.clone.comparisons import Comparisons
from fsmount.clone.creation import Creation, base_of
from fsmount.clone.forge import repository_of
from fsmount.clone.history import History
from fsmount.clone.history_wait import HistoryWait
from fsmount.clone.monitor import Monitor
from fsmount.clone.objects import Blobs
from fsmount.clone.old_git.private_index import PrivateIndexes
from fsmount.clone.start_directory import StartDirectory
from fsmount.clone.state import Repository, State
from fsmount.clone.tree import OBJECTS, work_tree
from fsmount.edits.data_dir import DataDir
from fsmount.edits.marks import is_whiteout
from fsmount.edits.operations import LayerOperations
from fsmount.edits.syscalls import status_of
from fsmount.plan.settings import Plan
from fsmount.view.nodes import Node

if TYPE_CHECKING:
    from fsmount.clone.remote import CloneRemote

log = logging.getLogger(__name__)

_FIRST_PAUSE_SECONDS = 5.0
_LONGEST_PAUSE_SECONDS = 600.0


class CloneSession:
    """Makes or opens the clone in a `--writable` directory, and serves its git."""

    def __init__(self, data: DataDir, plan: Plan) -> None:
        self._folder = data.clone
        self._upper = data.upper
        self._mount_point = plan.mount_point
        self._plan = plan
        self._state: State | None = None
        self._remote: CloneRemote | None = None
        if plan.remote:
            from fsmount.clone import remote  # Slow to import, with gRPC.

            self._remote = remote.CloneRemote(plan, plan.remote)
        self._sources: dict[int, GitSource] = {}
        self._blobs: dict[int, Blobs] = {}
        # By the paths at which a repository's files and objects are shown.
        self._comparisons: dict[str, Comparisons] = {}
        self._histories: list[History] = []
        self._history = "on its way"
        self._history_wait = HistoryWait()
        self._start = StartDirectory()
        self._start.listeners.append(self._history_wait.hold_up)

    def new_source(self, spec: SourceSpec, context: FetchContext) -> Source:
        return _CloneSource(spec, context, self)

    async def open(self, spec: SourceSpec, context: FetchContext) -> Revision:
        """Always the commit that was cloned. Whatever git has checked out since is an edit."""
        spec = await repository_of(spec, context, self._folder)
        address = Address.parse(spec.text, spec.asset.headers(0))
        if self._state is None:
            self._state = await self._load(spec, address, context)
            await run_blocking(self._restore_dot_git)
        state = self._state
        sources, blobs, remote = {}, {}, self._remote

        async def add(repository: Repository, address: Address) -> None:
            number = repository.number
            kept = BareRepository(base_of(self._folder, number))
            part, own, server = context.part(number), self._own(repository), None
            if remote:
                server = await remote.server_for(repository, address, own, (context, part))
            sources[number] = GitSource(spec, part, address, kept=kept, server=server)
            blobs[number] = Blobs(sources[number], repository.commit)
            for inner in filter(None, repository.submodules.values()):
                parse = Address.parse if inner.is_from_user else address.of_submodule
                await add(inner, parse(inner.url))

        await add(state.repository, address)
        if remote:
            every = state.repository.with_submodules()
            await remote.survey_if_up([(each, sources[each.number]) for each in every], context)
        self._sources, self._blobs = self._sources or sources, self._blobs or blobs
        root = await run_blocking(
            work_tree, state.repository, sources, blobs, self._folder, self._start
        )
        return Revision(root, state.repository.commit.id)

    async def _load(self, spec: SourceSpec, address: Address, context: FetchContext) -> State:
        folder, depth = self._folder, self._plan.depth
        ref = spec.asset.value(COMMIT) or spec.asset.value(BRANCH)
        if not await run_blocking(folder.exists):
            return await self._create(spec, address, ref, context)
        state = await run_blocking(State.load, folder)
        top, where = state.repository, folder.parent
        if top.url.rstrip("/") != address.url.rstrip("/"):
            raise InputError(f"{where} holds a clone of {top.url}; choose another --writable")
        if ref not in (None, state.ref, top.branch):
            raise InputError(
                f"{where} holds a clone already; leave out --ref, and use 'git switch' "
                f"to reach {quoted(ref or '')}"
            )
        if depth not in (None, state.depth):
            log.warning("--depth is ignored, as the clone exists; 'git fetch --depth' changes it")
        return state

    def _restore_dot_git(self) -> None:
        """Undoes the removal of `.git`, as nothing else leads to the user's commits."""
        path = self._upper.at(b"/.git")
        if (status := status_of(path)) and is_whiteout(path, status):
            os.unlink(path)
            log.warning(".git had been removed, and is back; 'git status' shows what else was")

    async def _create(
        self, spec: SourceSpec, address: Address, ref: str | None, context: FetchContext
    ) -> State:
        """Makes the clone under another name first, so that it is whole or absent."""
        draft = self._folder.with_suffix(".new")
        if context.offline and not address.local_path:
            raise OfflineError(f"a clone of {address}")
        discard = partial(shutil.rmtree, draft, ignore_errors=True)
        await run_blocking(discard)
        try:
            await run_blocking(partial(draft.mkdir, mode=0o700))
            creation = Creation(draft, self._mount_point, self._plan, context, self._remote)
            state = State(ref, self._plan.depth, await creation.clone(spec, address))
            await run_blocking(self._finish, state, draft)
        finally:
            await run_to_end(discard)
        return state

    def _finish(self, state: State, draft: Path) -> None:
        state.save(draft)
        sync_tree(draft)
        draft.rename(self._folder)
        sync_directory(draft.parent)

    async def serve(
        self,
        operations: LayerOperations,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        """Has started once git can be used, and with `--wait`, once the history is there."""
        assert self._state
        layer, repositories = operations.layer, list(self._state.repository.with_submodules())
        try:
            async with trio.open_nursery() as nursery:
                for each in repositories:
                    source, depth = self._sources[each.number], self._state.depth
                    self._histories.append(History(self._folder, each, source, depth))
                    await self._attach(each)
                    await nursery.start(Monitor(layer, each).serve, self._own(each))
                    self._watch_comparisons(each, nursery)
                places = self._folder, self._mount_point
                indexes = PrivateIndexes(*places, operations.redirects, nursery)
                await indexes.start(repositories, self._start)
                if self._plan.wait:
                    await self._fetch_history()
                task_status.started()
                await self._follow_with_history()
        finally:
            self._comparisons.clear()
            self._start.listeners.clear()
            with trio.CancelScope(shield=True):
                for each in repositories:
                    await run_blocking(git_directory.detach, self._own(each))

    def _watch_comparisons(self, repository: Repository, nursery: trio.Nursery) -> None:
        directory = self._folder / repository.git_directory
        comparisons = Comparisons(directory, self._blobs[repository.number], nursery)
        for path in (f"/{repository.path}", f"/{OBJECTS}/{repository.number}/"):
            self._comparisons[path] = comparisons

    def note_miss(self, node: Node, caller: int) -> None:
        if tops := list(filter(node.path.startswith, self._comparisons)):
            self._comparisons[max(tops, key=len)].note_miss(node, caller)

    def _own(self, repository: Repository) -> Path:
        return self._folder / str(repository.number)

    async def _attach(self, repository: Repository) -> None:
        source, top = self._sources[repository.number], self._mount_point
        places = top / repository.path, top / OBJECTS / str(repository.number)
        directory, own = self._folder / repository.git_directory, self._own(repository)
        address, user = source.transport.address, await source.transport.settings()
        try:
            await run_blocking(git_directory.attach, directory, own, *places, address, user)
        except OSError as error:  # A full disk must not keep its owner from removing something.
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            log.warning("git may fetch every file until the next mount: %s", explained(error))
        # `git status` reads them all, and would wait for each in turn.
        rules = [BLOB + bytes.fromhex(each) for each in repository.rule_files]
        await source.checkout(repository.commit).blobs.prefetch(rules)

    async def _fetch_history(self) -> None:
        for history in self._histories:
            if await run_blocking(history.is_needed):
                await history.fetch()
        self._history = "complete"

    async def _follow_with_history(self) -> None:
        if await run_blocking(lambda: any(each.is_needed() for each in self._histories)):
            statistics = self._sources[0].context.statistics
            await self._history_wait.wait_until_due(partial(astuple, statistics))
        pause = _FIRST_PAUSE_SECONDS
        while True:
            try:
                return await self._fetch_history()
            except (CasError, OSError) as error:
                self._history = f"incomplete: {explained(error)}"
                log.warning("the history is %s", self._history)
                if isinstance(error, OfflineError):
                    return None
            finally:
                self._history_wait.end()
            await trio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def status(self) -> dict[str, object]:
        return {
            "git_directory": str(self._folder / "git"),
            "history": self._history,
            "not_through_remote": self._remote.refusals if self._remote else {},
        }


class _CloneSource(Source):
    def __init__(self, spec: SourceSpec, context: FetchContext, session: CloneSession) -> None:
        super().__init__(spec, context)
        self._session = session
        self._revision: Revision | None = None

    async def resolve(self) -> Revision:
        self._revision = self._revision or await self._session.open(self.spec, self.context)
        return self._revision
