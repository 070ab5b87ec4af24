"""`git fetch` from one address, and what its failures mean."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from cas.clients.http.session import checked_headers
from cas.errors import (
    AddressError,
    CasError,
    DeniedError,
    NoRepositoryError,
    NotFoundError,
    OfflineError,
    UnavailableError,
    UnsupportedError,
)
from cas.fetching.context import FetchContext
from cas.fetching.origin_policy import check_scheme
from cas.sources.git import policy_settings, program
from cas.sources.git.address import Address
from cas.util.text import redacted

_LOGIN_HELPER = (
    '!f() { test "$1" = get && printf "username=%s\\npassword=%s\\n" '
    '"$FSMOUNT_GIT_USER" "$FSMOUNT_GIT_PASSWORD"; }; f'
)
_LOCAL_SERVER = (
    "git -c uploadpack.allowFilter=true -c uploadpack.allowAnySHA1InWant=true upload-pack"
)
_MAX_MESSAGE = 300
_REFUSED_BY_PROXY = re.compile(r"SOCKS5 connection .*\(2\)")


class NoSuchRefError(NotFoundError):
    """The repository has no such branch, tag or commit."""


class ObjectRefusedError(UnsupportedError):
    """The server gives out only what its branches and tags point at."""


class DumbServerError(UnsupportedError):
    """The server has only static files, so it can send nothing less than the whole history."""


class IncompleteError(CasError):
    """The repository is itself a partial clone."""


class OtherHashError(CasError):
    """The repository names its objects by another function than ours does."""


_MEANINGS: tuple[tuple[str, type[CasError]], ...] = (
    ("mismatched algorithms|mismatched object format|does not support our object", OtherHashError),
    ("dumb http transport", DumbServerError),
    ("lazy fetching disabled|from promisor remote", IncompleteError),
    ("couldn't find remote ref", NoSuchRefError),
    (
        "unadvertised object|not our ref|no such remote ref|did not send all necessary",
        ObjectRefusedError,
    ),
    (
        "Authentication failed|could not read (Username|Password)|error: 40[137]|"
        r"Permission denied \(|Host key verification|dubious ownership",
        DeniedError,
    ),
    (
        "not found|not valid: |does not appear to be a git|not exported|no such repository|"
        "error: (40[056]|41\\d|42[0-8]|501)|invalid server response",
        NoRepositoryError,
    ),
    ("transport '.*' not allowed|find remote helper|certificate|No space left|error: 3", CasError),
)
_WRONG_ADDRESS = re.compile(
    r"(resolve (host|proxy)|unable to look up)(?!.*Temporary)|unexpected TLS packet|wrong version|"
    r"cannot run|[Bb]ad config|URL using bad|URL rejected|bad line length char|Unable to negotiate"
)
_NOISE = re.compile(
    r"^(remote: )?(Enumerating|Counting|Compressing|Receiving|Resolving|Unpacking|Total|Checking|"
    r"warning:|hint:|Please make sure|and the repository|From |fatal: Could not read from remote)"
)


class Transport:
    """Runs git with the settings and credentials for one address."""

    def __init__(self, address: Address, context: FetchContext) -> None:
        if context.policy:
            check_scheme(address.url)
        self.address = address
        self.name = str(address)
        self._context = context
        self._has_answered = False

    def environment(
        self, repository: Path | None, *, is_partial: bool = False, url: str = ""
    ) -> dict[str, str]:
        address = self.address
        variables = {} if address.is_from_user else {"GIT_PROTOCOL_FROM_USER": "0"}
        settings = [
            ("remote.origin.url", url or address.url),
            ("fetch.unpackLimit", "1"),
            ("transfer.fsckObjects", "false"),
            ("fetch.fsckObjects", "false"),
            ("core.fsync", "none"),  # A damaged copy is noticed, and fetched again.
            ("fetch.prune", "false"),
            ("fetch.writeCommitGraph", "false"),
            ("core.hooksPath", os.devnull),
            ("credential.interactive", "false"),
            # Ends a git that we were killed before we could end.
            ("http.lowSpeedLimit", "1"),
            ("http.lowSpeedTime", str(int(2 * self._context.timeout) + 1)),
        ]
        if is_partial:  # Not in the clone's own settings, where any command would act on it.
            settings.append(("remote.origin.promisor", "true"))
            settings.append(("remote.origin.partialCloneFilter", "blob:none"))
        if address.local_path:
            settings.append(("remote.origin.uploadPack", _LOCAL_SERVER))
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
    ) -> bool:
        """One attempt. Returns false if the server ignored a filter."""
        if self._context.offline and not self.address.local_path:
            raise OfflineError(f"what is needed from {self.name}")
        command = ["git", *([] if negotiate else ["-c", "fetch.negotiationAlgorithm=noop"])]
        command += ["fetch", "--progress", "--no-tags", "--no-write-fetch-head", "--no-auto-gc"]
        command += ["--recurse-submodules=no", *options, "--stdin", "origin"]
        statistics, before = self._context.statistics, _pack_bytes(repository)
        statistics.requests += 1
        # On standard input, nothing that is wanted can be taken for an option.
        given = os.fsencode("".join(f"{each}\n" for each in wanted))
        policy = self._context.policy
        url, routing = await policy_settings.route(self.address.url, policy) if policy else ("", {})
        env = (
            self.environment(repository, is_partial="--no-filter" not in options, url=url) | routing
        )
        with self._context.cache.folders.growing():
            done = await program.run(command, env, given, on_progress)
        statistics.bytes_fetched += max(0, _pack_bytes(repository) - before)
        if done.status:
            raise self._failure(done.said)
        self._has_answered = True
        return "filtering not recognized" not in done.said

    def _failure(self, said: str) -> CasError:
        lines = (line.strip() for line in re.split(r"[\r\n]", said))
        telling = dict.fromkeys(
            re.sub(r"^(fatal|error): (unable to access '.*?': )?", "", line)
            for line in lines
            if line and not _NOISE.match(line)
        )
        cause = redacted("; ".join(telling))[:_MAX_MESSAGE] or "git fetch failed"
        kind = next((kind for pattern, kind in _MEANINGS if re.search(pattern, said)), None)
        if kind is IncompleteError:
            cause = "it is a partial clone that lacks this; mount the URL that it was cloned from"
        elif "error: 30" in said and self.address.headers:
            cause += "; with headers, redirects are not followed, so give the final URL"
        if self._context.policy and _REFUSED_BY_PROXY.search(said):
            kind, cause = DeniedError, "it leads to an address that needs --allow-origin"
        elif self._context.policy and "SOCKS5 connection" in said:  # The proxy is our own affair.
            cause = "cannot connect to it"
        elif kind is DeniedError and "prompts disabled" in said:
            remedy = (
                "send them as a qualifier"
                if self._context.policy
                else "set up a git credential helper"
            )
            cause = f"it needs credentials, or does not exist; {remedy}"
        elif kind is None and not self._has_answered and _WRONG_ADDRESS.search(said):
            kind = AddressError
        elif kind is None and self.address.local_path:  # No outage of a network is to blame.
            kind = CasError
        return (kind or UnavailableError)(f"{self.name}: {cause}")


def _pack_bytes(repository: Path) -> int:
    return sum(path.stat().st_size for path in repository.glob("objects/pack/pack-*.pack"))
