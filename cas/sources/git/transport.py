"""`git fetch` from one address."""

import os
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from cas.clients.http.session import checked_headers
from cas.errors import CasError, OfflineError
from cas.fetching.context import FetchContext
from cas.fetching.origin_policy import check_scheme
from cas.fetching.retry import stall_limit
from cas.sources.git import policy_settings, program, ssh
from cas.sources.git.address import Address
from cas.sources.git.clone import Clone
from cas.sources.git.commit_name import is_ref_name
from cas.sources.git.connections import Connections
from cas.sources.git.failures import failure
from cas.sources.git.settings import Settings
from cas.util.threads import entered_blocking, run_blocking

_LOGIN_HELPER = (
    '!f() { test "$1" = get && printf "username=%s\\npassword=%s\\n" '
    '"$FSMOUNT_GIT_USER" "$FSMOUNT_GIT_PASSWORD"; }; f'
)
LOCAL_SERVER = (
    "git -c uploadpack.allowFilter=true -c uploadpack.allowAnySHA1InWant=true upload-pack"
)


class Transport:
    """Runs git with the settings and credentials for one address."""

    def __init__(
        self, address: Address, context: FetchContext, *, is_for_clone: bool = False
    ) -> None:
        """For a user's clone, git also makes the checks that the user's settings ask for."""
        if context.policy:
            check_scheme(address.url)
        self.address = address
        self.name = str(address)
        self._context = context
        self._is_for_clone = is_for_clone
        self._has_answered = False
        self._settings: Settings | None = None
        self._connections = Connections(context.nursery, context.timeout)

    def environment(
        self, repository: Path | None, *, is_partial: bool = False, url: str = ""
    ) -> dict[str, str]:
        address = self.address
        variables = {} if address.is_from_user else {"GIT_PROTOCOL_FROM_USER": "0"}
        settings = [
            ("remote.origin.url", url or address.url),
            ("fetch.unpackLimit", "1"),
            ("core.fsync", "none"),  # A damaged copy is noticed, and fetched again.
            ("fetch.prune", "false"),
            ("fetch.writeCommitGraph", "false"),
            ("core.hooksPath", os.devnull),
            ("credential.interactive", "false"),
            # Ends a git that we were killed before we could end.
            ("http.lowSpeedLimit", "1"),
            ("http.lowSpeedTime", str(int(2 * self._context.timeout) + 1)),
        ]
        if not self._is_for_clone:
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
            site = "/".join(address.url.split("/")[:3])
            # The empty one puts the user's helpers aside, which would store the password.
            helpers = ("", _LOGIN_HELPER) if address.login[1] else (_LOGIN_HELPER,)
            settings += [(f"credential.{site}.helper", each) for each in helpers]
            settings.append((f"credential.{site}.username", address.login[0]))
        for name, value in checked_headers(address.headers).items():
            # git would send them on to wherever it is redirected.
            settings += [
                ("http.extraHeader", f"{name}: {value}"),
                ("http.followRedirects", "false"),
            ]
        if policy := self._context.policy:
            settings.append(("http.proxy", policy.proxy))
            return program.environment(
                repository, settings, variables, policy_settings.bare_environment()
            )
        return program.environment(repository, settings, variables)

    async def fetch(
        self,
        repository: Path,
        options: Sequence[str],
        wanted: Sequence[str],
        on_progress: Callable[[int], object],
        *,
        negotiate: bool = True,
        follow_tags: bool = False,
    ) -> bool:
        """One attempt. Returns false if the server ignored a filter."""
        if self._context.offline and not self.address.local_path:
            raise OfflineError(f"what is needed from {self.name}")
        command = ["git", *([] if negotiate else ["-c", "fetch.negotiationAlgorithm=noop"])]
        command += ["fetch", "--progress", "--no-write-fetch-head", "--no-auto-gc"]
        command += [] if follow_tags else ["--no-tags"]
        command += ["--recurse-submodules=no", *options, "--stdin", "origin"]
        measure = partial(run_blocking, partial(_pack_bytes, repository))
        before = await measure()
        # On standard input, nothing that is wanted can be taken for an option.
        given = os.fsencode("".join(f"{each}\n" for each in wanted))
        async with self._download(repository, is_partial="--no-filter" not in options) as env:
            done = await program.run(command, env, given, on_progress)
        after = await measure()
        self._context.statistics.bytes_fetched += max(0, after - before)
        if done.status:
            raise self._failure(done.said, self.address)
        self._has_answered = True
        return "filtering not recognized" not in done.said

    async def fetch_blobs(
        self, clone: Clone, ids: Sequence[bytes], on_progress: Callable[[int], object]
    ) -> None:
        """One attempt, into an empty repository. `on_progress` may be called in any thread."""
        may_connect = await self._may_keep_connections()
        if may_connect and await self._fetch_by_connection(clone, ids, on_progress):
            return
        wanted = [each.decode() for each in ids]
        await self.fetch(clone.path, ["--filter=blob:none"], wanted, on_progress, negotiate=False)
        if may_connect:
            self._connections.rest()

    async def _may_keep_connections(self) -> bool:
        if self._context.offline or self._connections.are_resting:
            return False
        settings = await self.settings()
        is_plain = not any(settings.get(f"remote.origin.{key}") for key in ("vcs", "serveroption"))
        return is_plain and Address(settings.rewritten(self.address.url)).is_http

    async def _fetch_by_connection(
        self, clone: Clone, ids: Sequence[bytes], on_progress: Callable[[int], object]
    ) -> bool:
        async with self._download(None) as env:
            download = partial(self._connections.download, ids, env=env, advance=on_progress)
            size = await clone.add_pack(download, on_progress)
        self._context.statistics.bytes_fetched += size
        self._has_answered |= bool(size)
        return bool(size)

    async def list_refs(
        self,
        patterns: Sequence[str],
        on_progress: Callable[[int], object],
        options: Sequence[str] = (),
    ) -> dict[str, str]:
        """One attempt. Returns each ref's id, but for HEAD, the branch that it stands for."""
        command = ["git", "ls-remote", "--symref", *options, "origin", *patterns]
        async with self._request(None) as env:
            done = await program.run(command, env, on_progress=on_progress)
        if done.status:
            raise self._failure(done.said, self.address)
        lines = (line.split("\t") for line in reversed(os.fsdecode(done.output).split("\n")[:-1]))
        refs = (
            (name, value.removeprefix("ref: "))
            for value, name in lines
            if name == "HEAD" or not value.startswith("ref: ")
        )
        return {name: value for name, value in refs if is_ref_name(name) and is_ref_name(value)}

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
        """The user's, as they were when first needed. Under a policy there are none."""
        if self._settings is None:
            url = self.address.url
            self._settings = Settings() if self._context.policy else await Settings.of_user(url)
        return self._settings

    @asynccontextmanager
    async def _request(
        self, repository: Path | None, *, is_partial: bool = False
    ) -> AsyncIterator[dict[str, str]]:
        """Counts one, and yields the environment in which git reaches the origin."""
        self._context.statistics.requests += 1
        async with self._route() as (url, variables):
            yield {**self.environment(repository, is_partial=is_partial, url=url), **variables}

    @asynccontextmanager
    async def _download(
        self, repository: Path | None, *, is_partial: bool = False
    ) -> AsyncIterator[dict[str, str]]:
        """A request for a pack, for which the cache keeps some room."""
        async with (
            self._request(repository, is_partial=is_partial) as env,
            entered_blocking(self._context.cache.folders.receiving()),
        ):
            yield env

    @asynccontextmanager
    async def _route(self) -> AsyncIterator[tuple[str, Mapping[str, str]]]:
        """The URL to give git, and the variables that decide how it connects."""
        if policy := self._context.policy:
            yield await policy_settings.route(self.address.url, policy)
            return
        settings = await self.settings()
        if target := Address.parse(settings.rewritten(self.address.url)).ssh:
            async with ssh.session(target, settings, self._context) as session:
                yield self.address.url, session.variables
        else:
            yield self.address.url, {}

    def _failure(self, said: str, address: Address) -> CasError:
        has_policy = self._context.policy is not None
        return failure(said, address, has_answered=self._has_answered, has_policy=has_policy)


def _pack_bytes(repository: Path) -> int:
    return sum(path.stat().st_size for path in repository.glob("objects/pack/pack-*.pack"))
