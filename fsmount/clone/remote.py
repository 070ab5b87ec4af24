"""A clone's `--remote`: asks the server for the commit of the repository and of each submodule."""

import logging
from base64 import b64encode
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import trio

from cas.clients.reapi.qualifiers import (
    CANONICAL_ID,
    COMMIT,
    GIT_TYPE,
    RESOURCE_TYPE,
    SUBMODULES,
    Asset,
    header_qualifiers,
)
from cas.clients.reapi.remote import Remote
from cas.clients.reapi.status import RejectedError
from cas.digest import SHA256, Digest
from cas.errors import (
    OUTAGES,
    CasError,
    DeniedError,
    InputError,
    NotFoundError,
    UnavailableError,
    UnsupportedError,
)
from cas.fetching.context import FetchContext
from cas.sources.git.address import Address
from cas.sources.git.file_server import FileServer, ServerOutage
from cas.sources.git.source import GitSource
from cas.sources.reapi.assets import AssetClient
from cas.sources.reapi.server import Server
from cas.util.tasks import run_all
from cas.util.text import redacted
from fsmount.clone.state import Repository
from fsmount.plan.settings import Plan

log = logging.getLogger(__name__)

_SERVED_FILES = "served-files"  # In a repository's own folder.
_GREETING_SECONDS = 3.0
_SURVEYS_AT_ONCE = 8


class CloneRemote:
    """The server of one mount, and the repositories that it has refused."""

    def __init__(self, plan: Plan, remote: Remote) -> None:
        assert plan.source
        self.remote = remote
        self.spec = plan.source
        self.outage = ServerOutage()
        self._refusals: dict[str, str] = {}  # By URL.
        self._is_inherited = plan.is_child  # A config may have it only for its other sources.

    @property
    def bypasses(self) -> dict[str, str]:
        """By URL, why a repository's files come from its origin."""
        cause = self.outage.cause
        return ({redacted(self.spec.text): cause} if cause else {}) | self._refusals

    async def server_for(
        self,
        repository: Repository,
        address: Address,
        own: Path,
        contexts: tuple[FetchContext, FetchContext],
        *,
        is_new: bool = False,
    ) -> FileServer | None:
        """`contexts` are the clone's, which has the connection, and the repository's part of it."""
        shared, context = contexts
        if not repository.is_partial and redacted(repository.url) not in self._refusals:
            self.refuse(repository, "it does not offer partial clone, and has sent them all")
        if redacted(repository.url) in self._refusals:
            return None
        server = Server((await Server.of(self.remote, shared)).channel, self.remote, context)
        is_required = is_new and not repository.path and not self._is_inherited
        commit = _Commit(self, server, address, repository, is_required)
        kept = frozenset(() if is_new else map(bytes.fromhex, repository.rule_files))
        files = FileServer(commit, own / _SERVED_FILES, kept, context)
        await files.load()
        if files.is_surveyed and not context.offline:
            context.nursery.start_soon(commit.greet)
        return files

    async def survey_if_up(
        self, repositories: Iterable[tuple[Repository, GitSource]], context: FetchContext
    ) -> None:
        """For a clone that exists, which has to mount whatever the server does."""
        jobs = [
            partial(source.server.survey, source.checkout(repository.commit).trees)
            for repository, source in repositories
            if source.server and not source.server.is_surveyed
        ]
        if not jobs or context.offline or self.outage.is_recent:
            return
        try:
            with trio.move_on_after(_GREETING_SECONDS) as waiting, suppress(DeniedError):
                await (await Server.of(self.remote, context)).greet()
            if waiting.cancelled_caught:
                raise UnavailableError(f"{self.remote.address} did not answer")
            await run_all(jobs, _SURVEYS_AT_ONCE)
        except CasError as error:
            if self.remote.origin_fallback and isinstance(error, OUTAGES):
                self.outage.note(error)
            else:
                log.warning("the server is asked again when a file is needed: %s", error)

    def refuse(self, repository: Repository, cause: str) -> None:
        self._refusals[name := redacted(repository.url)] = cause
        log.warning("the files of %s come from there, not through the server: %s", name, cause)


class _Commit:
    """A `ServedCommit`."""

    def __init__(
        self,
        remote: CloneRemote,
        server: Server,
        address: Address,
        repository: Repository,
        is_required: bool,
    ) -> None:
        self.name = server.channel.name
        self.label = f"{remote.remote.identity} {remote.remote.instance} {repository.commit.id}"
        self.tree = repository.commit.tree
        self.blobs = server.blobs
        self.falls_back = remote.remote.origin_fallback
        self.outage = remote.outage
        self._remote = remote
        self._server = server
        self._address = address
        self._repository = repository
        self._is_required = is_required
        server.storage.refetch = partial(self._fetch, max_age=0)

    async def greet(self) -> None:
        with suppress(CasError):  # A reader will meet the failure.
            await self._server.greet()

    async def wait_until_down(self) -> CasError:
        return await self._server.wait_until_down()

    async def root(self) -> Digest:
        if self._address.local_path:
            raise InputError("a server cannot fetch from a path on this machine")
        await self._server.greet()
        if SHA256 not in self._server.functions():
            raise UnsupportedError(f"{self.name} does not offer SHA-256, which a clone needs")
        root = await self._fetch(max_age=None)
        if root.function is not SHA256:
            raise UnsupportedError(f"{self.name} did not use SHA-256, which a clone needs")
        return root

    async def _fetch(self, max_age: float | None) -> Digest:
        asset = self._asset()
        if self._repository.submodules:  # Each is asked for by itself, and may fail by itself.
            with suppress(RejectedError, NotFoundError):  # Only our own servers know how.
                without = {**asset.qualifiers, SUBMODULES: "false"}
                return await self._ask(replace(asset, qualifiers=without), max_age)
        return await self._ask(asset, max_age)

    async def _ask(self, asset: Asset, max_age: float | None) -> Digest:
        channel, timeout = await self._server.asset_channel(), self._remote.spec.fetch_timeout
        client = AssetClient(channel, asset, SHA256, timeout)
        return (await client.fetch(is_directory=True, max_age=max_age)).digest

    def _asset(self) -> Asset:
        address, headers = self._address, dict(self._address.headers)
        if address.login and address.login[1]:
            login = b64encode(":".join(address.login).encode(errors="surrogateescape")).decode()
            headers.setdefault("authorization", f"Basic {login}")
        qualifiers = {COMMIT: self._repository.commit.id, RESOURCE_TYPE: GIT_TYPE}
        if scope := self._remote.spec.asset.scope:
            qualifiers[CANONICAL_ID] = scope
        return Asset((address.url,), qualifiers | header_qualifiers(headers))

    def note_refusal(self, error: CasError) -> None:
        if self._is_required:
            raise CasError(f"{error}; without --remote, the files come from the origin")
        self._remote.refuse(self._repository, str(error))
