"""A clone for as long as it is mounted."""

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
from fsmount.clone.creation import Creation, base_of
from fsmount.clone.forge import repository_of
from fsmount.clone.history import History
from fsmount.clone.history_wait import HistoryWait
from fsmount.clone.listing import Item
from fsmount.clone.mounted_directory import MountedDirectory
from fsmount.clone.objects import Alternate, Blobs, id_at
from fsmount.clone.operations import CloneOperations
from fsmount.clone.own_settings import OwnSettings
from fsmount.clone.placement import put_in_place
from fsmount.clone.prefetch.clone import ClonePrefetch
from fsmount.clone.served import GitDirectory, git_directory_of, kept_login
from fsmount.clone.service import Service
from fsmount.clone.start_directory import StartDirectory
from fsmount.clone.state import Repository, State
from fsmount.clone.tree import work_tree
from fsmount.clone.upgrade import upgrade
from fsmount.edits.data_dir import DataDir
from fsmount.plan.settings import Plan

if TYPE_CHECKING:
    from fsmount.clone.remote import CloneRemote

log = logging.getLogger(__name__)

_FIRST_PAUSE_SECONDS = 5.0
_LONGEST_PAUSE_SECONDS = 600.0


class CloneSession:
    """Makes or opens the clone in a `--writable` directory, and serves its git."""

    def __init__(self, data: DataDir, plan: Plan) -> None:
        self._folder = data.clone
        self._data = data
        self._is_new = False
        self._items: dict[int, list[Item]] = {}
        self._mount_point = plan.mount_point
        self._plan = plan
        self._state: State | None = None
        self._remote: CloneRemote | None = None
        if plan.remote:
            from fsmount.clone import remote  # Slow to import, with gRPC.

            self._remote = remote.CloneRemote(plan, plan.remote)
        self._sources: dict[int, GitSource] = {}
        self._blobs: dict[int, Blobs] = {}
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
            await upgrade(self._data, self._state, self._mount_point)
            await run_blocking(put_in_place, self._data, self._state.repository)
        state = self._state
        sources, blobs, remote = {}, {}, self._remote

        async def add(repository: Repository, address: Address) -> None:
            number = repository.number
            kept = BareRepository(base_of(self._folder, number))
            part, own, server = context.part(number), self._own(repository), None
            if remote:
                server = await remote.server_for(repository, address, own, (context, part))
            sources[number] = GitSource(spec, part, address, kept=kept, server=server)
            places = self._folder / repository.git_directory, self._mount_point / repository.path
            sources[number].transport.current_way = OwnSettings(*places, address).way
            blobs[number] = Blobs(sources[number], repository.commit, self._items.pop(number, None))
            for inner in filter(None, repository.submodules.values()):
                parse = Address.parse if inner.is_from_user else address.of_submodule
                await add(inner, parse(inner.url))

        await add(state.repository, address)
        if remote:
            every = state.repository.with_submodules()
            await remote.survey_if_up([(each, sources[each.number]) for each in every], context)
        self._sources, self._blobs = self._sources or sources, self._blobs or blobs
        served: dict[int, GitDirectory] = {}

        async def serve(repository: Repository) -> GitDirectory:
            transport, objects = sources[repository.number].transport, blobs[repository.number]
            address, user = transport.given, await transport.settings()
            login = await run_blocking(kept_login, self._own(repository) / "login", address)
            directory = served[repository.number] = git_directory_of(
                repository, address, user, login, Alternate(objects), self._start
            )
            for inner in filter(None, repository.submodules.values()):
                directory.add_module(await serve(inner))
            return directory

        await serve(state.repository)
        root = await run_blocking(work_tree, state.repository, sources, served, self._folder)
        return Revision(root, state.repository.commit.id)

    async def _load(self, spec: SourceSpec, address: Address, context: FetchContext) -> State:
        folder, depth = self._folder, self._plan.depth
        ref = spec.asset.value(COMMIT) or spec.asset.value(BRANCH)
        if not await run_blocking(folder.exists):
            return await self._create(spec, address, ref, context)
        state = await run_blocking(State.load, folder)
        top, where = state.repository, folder.parent
        own = OwnSettings(folder / top.git_directory, self._mount_point, Address(top.url))
        urls = top.url, (await own.way()).address.url
        if address.url.rstrip("/") not in (each.rstrip("/") for each in urls):
            raise InputError(f"{where} holds a clone of {top.url}; choose another --writable")
        if ref not in (None, state.ref, top.branch):
            raise InputError(
                f"{where} holds a clone already; leave out --ref, and use 'git switch' "
                f"to reach {quoted(ref or '')}"
            )
        if depth not in (None, state.depth):
            log.warning("--depth is ignored, as the clone exists; 'git fetch --depth' changes it")
        return state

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
            self._is_new, self._items = True, creation.items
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
        operations: CloneOperations,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        """Has started once git can be used, and with `--wait`, once the history is there."""
        assert self._state
        top, depth = self._state.repository, self._state.depth
        operations.service = Service(
            self._data, self._mount_point, operations.layer, top, self._blobs, is_new=self._is_new
        )
        self._start.listeners.append(operations.note_start)
        operations.trace.shown_path = self._tracked_path
        prefetch = ClonePrefetch(self._folder, operations.layer.lower)
        try:
            for each in top.with_submodules():
                source = self._sources[each.number]
                directory = MountedDirectory(operations, self._folder, each)
                self._histories.append(History(self._folder, directory, each, source, depth))
                # `git status` reads them all, and would wait for each in turn.
                rules = [BLOB + bytes.fromhex(rule) for rule in each.rule_files]
                await source.checkout(each.commit).blobs.prefetch(rules)
                await prefetch.add(each, source, self._blobs[each.number], directory)
            if self._plan.wait:
                await self._fetch_history()
            task_status.started()
            await self._follow_with_history()
            await trio.sleep_forever()
        finally:
            self._start.listeners.clear()

    def _tracked_path(self, path: str) -> str:
        """Returns the path of the file that git reads by its id at `path`, or else `path`."""
        assert self._state
        if object_id := id_at(path):
            for each in self._state.repository.with_submodules():
                if found := self._blobs[each.number].paths.get(object_id):
                    return each.path + os.fsdecode(found)
        return path

    def _own(self, repository: Repository) -> Path:
        return self._folder / str(repository.number)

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
                self._history_wait.end(is_complete=self._history == "complete")
            await trio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def status(self) -> dict[str, object]:
        return {
            "git_directory": str(self._folder / "git"),
            "history": self._history,
            "not_through_remote": self._remote.bypasses if self._remote else {},
        }


class _CloneSource(Source):
    def __init__(self, spec: SourceSpec, context: FetchContext, session: CloneSession) -> None:
        super().__init__(spec, context)
        self._session = session
        self._revision: Revision | None = None

    async def resolve(self) -> Revision:
        self._revision = self._revision or await self._session.open(self.spec, self.context)
        return self._revision
