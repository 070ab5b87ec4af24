"""Requests to one address: by running git, or over a connection that is kept."""

import os
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import trio

from cas.errors import (
    CasError,
    NoRepositoryError,
    OfflineError,
    ProxyRefusalError,
    UnavailableError,
)
from cas.fetching.context import FetchContext
from cas.fetching.gate import gate_of
from cas.fetching.origin_policy import check_scheme
from cas.fetching.progress import ProgressMeter
from cas.fetching.retry import stall_limit
from cas.sources.git import policy_settings, program, ssh
from cas.sources.git.address import Address
from cas.sources.git.bare import BareRepository
from cas.sources.git.commit_name import is_ref_name
from cas.sources.git.connecting import LOCAL_SERVER, BrokenError, Route, can_connect, connected
from cas.sources.git.connection import Connection, take_fetched
from cas.sources.git.connections import Connections, connections_to
from cas.sources.git.failures import (
    SERVER_SAID,
    BusyError,
    ObjectRefusedError,
    UnservedError,
    failure,
)
from cas.sources.git.http_trace import Answer, http_trace
from cas.sources.git.pack_stream import PackError, TakeBlob
from cas.sources.git.packets import OldProtocolError, Progress
from cas.sources.git.settings import Settings
from cas.util.tasks import SharedTasks
from cas.util.threads import entered_blocking, run_blocking
from cas.util.urls import host_of

T = TypeVar("T")

BRANCHES_AND_TAGS = ("refs/heads/", "refs/tags/")

_DOUBTED_REFUSALS = 5  # By a server that has never answered otherwise, and may only be busy.
_LOGIN_HELPER = (
    '!f() { test "$1" = get && printf "username=%s\\npassword=%s\\n" '
    '"$FSMOUNT_GIT_USER" "$FSMOUNT_GIT_PASSWORD"; }; f'
)


class Way(NamedTuple):
    """An address, and a repository's own settings for reaching it."""

    address: Address
    settings: tuple[tuple[str, str], ...] = ()


class Transport:
    """Runs git with the settings and credentials for one address."""

    def __init__(
        self, address: Address, context: FetchContext, *, is_for_clone: bool = False
    ) -> None:
        """For a user's clone, git also makes the checks that the user's settings ask for."""
        if context.policy:
            check_scheme(address.url)
        self.given = address
        self.current_way: Callable[[], Awaitable[Way]] | None = None  # Asked before each request.
        self._way = Way(address)
        self._context = context
        self.is_for_clone = is_for_clone
        self._has_answered = False
        self._refusals = 0
        self._settings: Settings | None = None
        self._reading_settings: SharedTasks[str, Settings] = SharedTasks(context.nursery)
        self._warmed: trio.Event | None = None

    @property
    def address(self) -> Address:
        return self._way.address

    @property
    def name(self) -> str:
        return str(self.address)

    @cached_property
    def _connections(self) -> Connections:
        address, context = self.address, self._context
        way = address.url, address.login, tuple(address.headers.items()), address.is_from_user
        key = way, self._way.settings, id(context.policy)
        return connections_to(key, context.nursery, context.timeout)

    def environment(
        self, repository: Path | None, *, is_partial: bool = False, url: str = ""
    ) -> dict[str, str]:
        address = self.address
        variables = {} if address.is_from_user else {"GIT_PROTOCOL_FROM_USER": "0"}
        settings = [
            *self._way.settings,
            ("remote.origin.url", url or address.url),
            ("fetch.unpackLimit", "1"),
            ("core.fsync", "none"),  # A damaged copy is noticed, and fetched again.
            ("fetch.prune", "false"),
            ("fetch.writeCommitGraph", "false"),
            ("core.hooksPath", os.devnull),
            # Ends a git that we were killed before we could end.
            ("http.lowSpeedLimit", "1"),
            ("http.lowSpeedTime", str(int(2 * self._context.timeout) + 1)),
        ]
        if not self.is_for_clone:
            settings.append(("fetch.fsckObjects", "false"))
        if is_partial:  # Not in the clone's own settings, where any command would act on it.
            settings.append(("remote.origin.promisor", "true"))
            settings.append(("remote.origin.partialCloneFilter", "blob:none"))
        if address.local_path:
            settings.append(("remote.origin.uploadPack", LOCAL_SERVER))
        if address.login:
            variables |= dict(
                zip(("FSMOUNT_GIT_USER", "FSMOUNT_GIT_PASSWORD"), address.login, strict=True)
            )
        helper, password = (_LOGIN_HELPER, address.login[1]) if address.login else (None, "")
        settings += address.login_settings(helper, "http", has_password=bool(password))
        if policy := self._context.policy:
            settings.append(("http.proxy", policy.proxy))
        return program.environment(repository, settings, variables, self._inherited)

    @cached_property
    def _inherited(self) -> dict[str, str]:
        """Decoding our environment again would be a third of our work for a request."""
        return policy_settings.bare_environment() if self._context.policy else dict(os.environ)

    async def fetch(
        self,
        repository: Path,
        options: Sequence[str],
        wanted: Sequence[str],
        on_progress: Progress,
        *,
        negotiate: bool = True,
    ) -> bool:
        """One attempt. Returns false if the server ignored a filter."""
        command = ["git", *([] if negotiate else ["-c", "fetch.negotiationAlgorithm=noop"])]
        command += ["fetch", "--progress", "--no-write-fetch-head", "--no-auto-gc"]
        command += ["--recurse-submodules=no", *options, "--stdin", "origin"]
        measure = partial(run_blocking, partial(_pack_bytes, repository))
        before = await measure()
        # On standard input, nothing that is wanted can be taken for an option.
        given = os.fsencode("".join(f"{each}\n" for each in wanted))
        try:
            async with (
                self._request(repository, is_partial="--no-filter" not in options) as route,
                entered_blocking(self._context.cache.folders.receiving()),
            ):
                done = await self._run(command, route, given, on_progress)
        except CasError:
            self._count(max(0, await measure() - before))
            raise
        self._count(max(0, await measure() - before))
        return "filtering not recognized" not in done.said

    async def fetch_blobs(self, wanted: set[bytes], take: TakeBlob, on_progress: Progress) -> bool:
        """One attempt over a connection, as `read_blobs`. False if git should try in its place."""

        def advance(count: int) -> None:
            self._count(count)
            on_progress(count)

        def fetch(connection: Connection) -> bool:
            if wanted:
                connection.fetch_blobs(wanted, take, advance)
            return True

        return bool(await self._over_connection(fetch))

    async def fetch_blobs_by_git(
        self, wanted: set[bytes], take: TakeBlob, on_progress: Progress
    ) -> None:
        """One attempt, by way of a repository that goes once the blobs have been taken."""
        ids = [each.hex() for each in wanted]
        async with self._context.scratch_folder() as folder:
            batch = BareRepository(folder / "batch.git")
            await run_blocking(batch.create, "sha1" if len(ids[0]) == 40 else "sha256")
            options = ["--filter=blob:none", "--no-tags"]
            await self.fetch(batch.path, options, ids, on_progress, negotiate=False)
            try:
                await run_blocking(take_fetched, batch.path, wanted, take, on_progress)
            except PackError as error:  # git found it sound, so it has something else.
                raise ObjectRefusedError(f"{self.name}: {error}") from None

    def prefer_git(self) -> None:
        """Leaves connections alone for a while, as git has done what they could not."""
        self._connections.rest()

    def warm(self) -> None:
        """Opens a connection in the background, once, so that the first file need not."""

        async def connect(done: trio.Event) -> None:
            with trio.move_on_after(self._context.timeout), suppress(CasError, OSError):
                # Over ssh it could be a second login, and the master is most of the gain.
                if (await self._rewritten()).is_http:
                    await self._use_connection(lambda _: None)
            done.set()

        if self._warmed is None:
            self._warmed = trio.Event()
            self._context.nursery.start_soon(connect, self._warmed)

    async def list_refs(self, prefixes: Sequence[str], on_progress: Progress) -> dict[str, str]:
        """One attempt. Returns each ref's id, but for HEAD, the branch that it stands for."""
        refs, advance = None, ProgressMeter(on_progress).add
        with suppress(UnservedError):
            refs = await self._over_connection(lambda each: each.list_refs(prefixes, advance))
        if refs is None:
            refs = await self._list_refs_by_git(prefixes, on_progress)
        return {
            name: value
            for name, value in refs.items()
            if name.startswith(tuple(prefixes)) and is_ref_name(name) and is_ref_name(value)
        }

    async def check_answers(self, on_progress: Progress) -> None:
        """Raises unless refs can be listed, and then no `UnservedError`: all else fails too."""
        try:
            await self.list_refs(BRANCHES_AND_TAGS[:1], on_progress)
        except UnservedError as error:
            raise UnavailableError(str(error)) from None

    async def _list_refs_by_git(
        self, prefixes: Sequence[str], on_progress: Progress
    ) -> dict[str, str]:
        # These are the only prefixes that it can ask for.
        are_usual = all(each.startswith(BRANCHES_AND_TAGS) for each in prefixes)
        command = ["git", "ls-remote", "--symref", *(["--heads", "--tags"] * are_usual), "origin"]
        async with self._request(None) as route:
            done = await self._run(command, route, b"", on_progress)
        lines = (line.split("\t") for line in reversed(os.fsdecode(done.output).split("\n")[:-1]))
        return {
            name: value.removeprefix("ref: ")
            for value, name in lines
            if name == "HEAD" or not value.startswith("ref: ")
        }

    async def run_over_ssh(self, address: Address, command: str) -> program.Outcome:
        """Raises if ssh itself fails, but not if `command` does."""
        assert address.ssh
        env = self.environment(None)
        with stall_limit(self._context.timeout, str(address)):
            async with ssh.session(address.ssh, await self.settings(), self._context) as session:
                done = await program.run(session.command_line(command), env)
        if done.status == ssh.FAILED:
            raise self._failure(done.said, address)
        return done

    async def settings(self) -> Settings:
        """The user's as they were when first needed, then the way's. A policy allows none."""
        if self._context.policy:
            return Settings()
        if self.current_way and (way := await self.current_way()) != self._way:
            self._way, self._settings = way, None
            vars(self).pop("_connections", None)
        while self._settings is None:
            url = (way := self._way).address.url
            user = await self._reading_settings.join(url, partial(Settings.of_user, url)).wait()
            if way is self._way:
                self._settings = Settings([*user.items, *way.settings], user.variables)
        return self._settings

    def _count(self, size: int) -> None:
        self._context.statistics.bytes_fetched += size

    async def _run(
        self, command: Sequence[str], route: Route, given: bytes, on_progress: Progress
    ) -> program.Outcome:
        def advance(count: int) -> None:
            trace.bound()
            on_progress(count)

        with http_trace() as trace:
            done = await program.run(command, {**route.env, **trace.variables}, given, advance)
            if done.status:
                raise self._failure(done.said, self.address, trace.last_answer())
        return done

    async def _over_connection(self, work: Callable[[Connection], T]) -> T | None:
        if self._warmed is not None:  # That one is nearer to being ready than a new one.
            with trio.move_on_after(self._connections.patience):
                await self._warmed.wait()
        return await self._use_connection(work)

    async def _use_connection(self, work: Callable[[Connection], T]) -> T | None:
        """Returns None if there is none, or if its failure is one that git may overcome or word."""
        address, connections = await self._rewritten(), self._connections
        if connections.are_resting or not can_connect(address, await self.settings()):
            return None
        while True:
            try:
                async with self._request(None) as route:
                    if route.session and not route.session.is_openssh:
                        raise BrokenError(OldProtocolError())
                    connections.ssh_host = route.session and route.session.target[:2]
                    try:
                        return await connections.use(partial(connected, route, self._context), work)
                    except BrokenError as broken:
                        if error := self._lasting_failure(broken, address):
                            raise error from None
                        raise
            except BrokenError as broken:
                if isinstance(broken.cause, OldProtocolError):
                    connections.rest()
                if not broken.was_reused:
                    return None

    def _lasting_failure(self, broken: BrokenError, address: Address) -> CasError | None:
        """Returns what another try, on a new connection or by git, would only repeat."""
        error = self._failure(broken.said, self.address, broken.answer)
        if isinstance(error, BusyError | ObjectRefusedError | ProxyRefusalError):
            return error
        if broken.was_reused or isinstance(broken.cause, OldProtocolError):
            return None
        is_known = isinstance(error, UnavailableError | NoRepositoryError)
        return error if is_known and address.is_http else None

    async def _rewritten(self) -> Address:
        url = (await self.settings()).rewritten(self.address.url)
        return replace(self.address, url=Address.parse(url).url)

    @asynccontextmanager
    async def _request(
        self, repository: Path | None, *, is_partial: bool = False
    ) -> AsyncIterator[Route]:
        """Waits until the host may be asked, counts a request, and yields the way there."""
        address = await self._rewritten()
        if self._context.offline and not self.address.local_path:
            raise OfflineError(f"what is needed from {self.name}")
        gate = gate_of(host_of(address.url))
        entered_at = await gate.enter()
        self._context.statistics.requests += 1
        environment = partial(self.environment, repository, is_partial=is_partial)
        try:
            if policy := self._context.policy:
                url, variables = await policy_settings.route(address.url, policy)
                yield Route(replace(address, url=url), environment(url=url) | variables)
            elif address.ssh:
                async with ssh.session(address.ssh, await self.settings(), self._context) as way:
                    yield Route(address, environment() | way.variables, way)
            else:
                yield Route(address, environment())
        except BusyError as error:
            error.retry_after = gate.note_refusal(entered_at, error.retry_after)
            raise
        gate.note_success(entered_at)
        self._has_answered = True

    def _failure(self, said: str, address: Address, answer: Answer | None = None) -> CasError:
        self._refusals += SERVER_SAID in said
        is_doubted = SERVER_SAID in said and self._refusals <= _DOUBTED_REFUSALS
        has_answered, has_policy = self._has_answered or is_doubted, bool(self._context.policy)
        return failure(
            said, address, has_answered=has_answered, has_policy=has_policy, answer=answer
        )


def _pack_bytes(repository: Path) -> int:
    return sum(path.stat().st_size for path in repository.glob("objects/pack/pack-*.pack"))
