"""The Remote Asset client: asks a server which digest a URI stands for."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import trio
from google.rpc import code_pb2

from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.freshness import AS_REQUESTED, CURRENT, PROVENANCE, WANTED, Provenance
from cas.clients.reapi.protos.asset_pb2 import FetchRequest, FetchResponse, Qualifier
from cas.clients.reapi.qualifiers import (
    CHECKSUM,
    COMMIT,
    Asset,
    final_name,
    is_commit_id,
    is_credential,
    pinned,
)
from cas.clients.reapi.status import RejectedError, error_of
from cas.digest import FUNCTIONS, SHA256, Digest, HashFunction
from cas.errors import (
    OUTAGES,
    CasError,
    DeniedError,
    InputError,
    NotFoundError,
    TimedOutError,
    UnavailableError,
    UnsupportedError,
    concerning,
)
from cas.fetching.integrity import Integrity
from cas.fetching.retry import StallTimer, report_outage
from cas.sources.reapi.logins import REMEDY, Logins

log = logging.getLogger(__name__)

_REPLY_SECONDS = 2.0  # Time for the server to report its own timeout, with the better message.
_MAY_PASS = (code_pb2.UNAVAILABLE, code_pb2.RESOURCE_EXHAUSTED)  # Of the statuses in a reply.


class Resolved(NamedTuple):
    """What a server has made of a URI."""

    digest: Digest
    is_directory: bool
    repeats_qualifiers: bool
    exact: Mapping[str, str]  # Its commit or its checksum, if the request or the reply has one.
    is_pushed: bool  # As far as can be told.


class AssetClient:
    """Makes the Fetch calls for one asset."""

    def __init__(
        self,
        channel: Channel,
        asset: Asset,
        function: HashFunction,
        timeout: float,
        on_last_known: Callable[[Resolved], None] = lambda _: None,
    ) -> None:
        """`on_last_known` is given what the server has from before an outage of the origin."""
        self._channel = channel
        self._asset = asset
        self._function = function
        self._timeout = timeout
        self._on_last_known = on_last_known
        self._exact: Mapping[str, str] = {}  # What the server said that it had fetched.
        self._logins = Logins(asset, timeout)
        self._is_ours = False  # Whether it has answered as `fsmount serve` does.

    async def resolve(self) -> Resolved:
        """As a directory if the server can, and otherwise as a single file."""
        asset = self._asset
        try:
            return await self.fetch(is_directory=True, max_age=asset.max_age)
        except (NotFoundError, UnsupportedError, DeniedError) as error:
            as_directory = error
        has_no_directories = isinstance(as_directory, UnsupportedError)
        # Under a URN there is only what was pushed, and so nothing to mistake for it.
        wants_tree = asset.names_tree and not asset.uris[0].lower().startswith("urn:")
        try:
            blob = await self._blob()
        except (NotFoundError, UnsupportedError, DeniedError, RejectedError) as error:
            if not has_no_directories:
                raise as_directory from None
            if isinstance(error, UnsupportedError):
                remedy = "if its Remote Asset service is at another address, give --asset-remote"
                raise UnsupportedError(f"{error}; {remedy}") from None
            if not wants_tree:
                raise
        else:
            # A file can be pushed under a ref too, and then the server repeats the qualifiers.
            if not wants_tree or blob.repeats_qualifiers:
                return blob
        if has_no_directories:
            raise UnsupportedError(f"{as_directory}; it fetches only files, and this is no file")
        raise as_directory

    async def _blob(self) -> Resolved:
        """A lock adds a checksum, which a push may lack. The caller checks the blob against it."""
        asset = self._asset
        try:
            return await self.fetch(is_directory=False, max_age=asset.max_age)
        except NotFoundError:
            if CHECKSUM not in asset.qualifiers or not asset.has_origin or self._is_ours:
                raise
            others = {name: value for name, value in asset.qualifiers.items() if name != CHECKSUM}
            with suppress(CasError):
                client = self._with_qualifiers(others)
                return await client.fetch(is_directory=False, max_age=asset.max_age)
            raise

    def _with_qualifiers(self, qualifiers: Mapping[str, str]) -> "AssetClient":
        asset = replace(self._asset, qualifiers=qualifiers)
        return AssetClient(self._channel, asset, self._function, self._timeout)

    async def refetch(self, *, is_directory: bool) -> None:
        """Brings back what has left the CAS: the same commit, even if its branch has moved."""
        if COMMIT in self._exact and self._asset.may_move:
            client = self._with_qualifiers(pinned(self._asset.qualifiers, self._exact))
            with suppress(CasError):  # Not every server takes what it gives.
                await client.fetch(is_directory=is_directory, max_age=0)
                return
        await self.fetch(is_directory=is_directory, max_age=0)

    async def fetch(self, *, is_directory: bool, max_age: float | None) -> Resolved:
        """Without `max_age`, it asks for what the origin has now, or what was pushed."""
        is_forgiven = False

        async def attempt(timer: StallTimer) -> Resolved:
            nonlocal is_forgiven
            timer.scope.deadline, started = math.inf, trio.current_time()
            try:
                if max_age is None and self._asset.may_move:
                    return await self._current(is_directory, request)
                return self._resolved(await self._call(is_directory, request), is_directory)
            finally:
                # A long fetch was no outage until it broke. Only once, or this might never end.
                if not is_forgiven and trio.current_time() - started > timer.seconds / 2:
                    is_forgiven = True
                    timer.extend()

        request = self._request(0 if max_age is None and self._asset.may_move else max_age)
        resolved = await self._channel.retrying(attempt)
        self._exact = self._exact or resolved.exact
        return resolved

    async def _current(self, is_directory: bool, request: FetchRequest) -> Resolved:
        """Another server than ours takes a push for too old, so it may have to be asked twice."""
        reply = None
        try:
            reply = await self._call(is_directory, request, CURRENT)
            return self._resolved(reply, is_directory)
        except CasError as error:
            is_its_own_outage = reply is None and isinstance(error, OUTAGES)
            if is_its_own_outage or self._is_ours or (reply is not None and not reply.status.code):
                raise
            with suppress(CasError):
                reply = await self._call(is_directory, self._request(None))
                resolved = self._resolved(reply, is_directory)
                log.warning(
                    "showing what was pushed or fetched earlier, which may be old: %s", error
                )
                return resolved._replace(is_pushed=not resolved.exact)
            raise

    async def _call(
        self, is_directory: bool, request: FetchRequest, wanted: str = AS_REQUESTED
    ) -> FetchResponse:
        """An origin that refuses is tried once more, if there is a login to forward for it."""
        renewed = set[int]()
        while True:
            sent = FetchRequest()
            sent.CopyFrom(request)
            for name, value in self._logins.qualifiers.items():
                sent.qualifiers.add(name=name, value=value)
            reply = await self._send(is_directory, sent, wanted)
            index = self._wanting_login(reply) if self._channel.forwards_login else None
            if index is None or index in renewed or not await self._logins.renew(index):
                return reply
            renewed.add(index)

    def _wanting_login(self, reply: FetchResponse) -> int | None:
        """Returns the position of the URI that has refused, unless the user gave it a login."""
        status, uris = reply.status, self._asset.uris
        if status.code != code_pb2.PERMISSION_DENIED or "--allow-origin" in status.message:
            return None
        index = uris.index(reply.uri) if reply.uri in uris else 0
        return index if self._logins.is_wanting(index) else None

    async def _send(self, is_directory: bool, request: FetchRequest, wanted: str) -> FetchResponse:
        try:
            with (
                trio.fail_after(self._timeout + _REPLY_SECONDS),
                concerning(f"cannot fetch {self._asset}"),
            ):
                method, headers = wire.FETCH + _method(is_directory), ((WANTED, wanted),)
                return await self._channel.call(
                    method, request, FetchResponse, more_headers=headers
                )
        except trio.TooSlowError:
            raise TimedOutError(
                f"{self._channel.name} did not fetch {self._asset} within {self._timeout:g} s; "
                "raise --fetch-timeout"
            ) from None

    def _resolved(self, reply: FetchResponse, is_directory: bool) -> Resolved:
        """Raises if the reply tells of a failure."""
        said = {final_name(each.name): each.value for each in reply.qualifiers}
        self._is_ours = PROVENANCE in said
        if reply.status.code and said.get(PROVENANCE) != Provenance.LAST_KNOWN:
            raise self._failure(reply)
        if not reply.digest.hash:  # How bazel-remote answers FetchDirectory.
            method = _method(is_directory)
            raise UnsupportedError(f"{self._channel.name} gave an empty answer to {method}")
        asked = {
            final_name(n): v for n, v in self._asset.qualifiers.items() if not is_credential(n)
        }
        function = wire.function_of(reply.digest_function) if reply.digest_function else SHA256
        if not reply.digest_function and len(reply.digest.hash) != 2 * len(SHA256.empty_hash):
            function = self._function  # It is older than the field.
        resolved = Resolved(
            wire.digest_of(reply.digest, function),
            is_directory,
            repeats_qualifiers=bool(asked) and asked.keys() <= said.keys(),
            exact=_exact_in(said) or _exact_in(asked),
            is_pushed=said.get(PROVENANCE) == Provenance.PUSHED or not self._asset.has_origin,
        )
        if reply.status.code:
            self._on_last_known(resolved)
            report_outage(failure := self._failure(reply))
            raise failure
        return resolved

    def _failure(self, reply: FetchResponse) -> CasError:
        code = reply.status.code
        failure = error_of(reply.status, f"{self._channel.name} could not fetch {self._asset}")
        if code == code_pb2.DEADLINE_EXCEEDED:  # It has been as patient as we asked it to be.
            return TimedOutError(str(failure))
        if isinstance(failure, DeniedError) and self._wanting_login(reply) is not None:
            had = "gave a login that was refused" if self._logins.qualifiers else "has no login"
            remedy = f"git's credential helper {had}" if self._channel.forwards_login else REMEDY
            return DeniedError(f"{failure}; {remedy}")
        is_final = isinstance(failure, UnavailableError) and code not in _MAY_PASS
        return CasError(str(failure)) if is_final else failure

    def _request(self, max_age: float | None) -> FetchRequest:
        request = FetchRequest(
            instance_name=self._channel.instance,
            uris=self._asset.uris,
            qualifiers=[
                Qualifier(name=name, value=value)
                for name, value in sorted(self._asset.qualifiers.items())
            ],
            digest_function=wire.function_name(self._function),
        )
        request.timeout.FromMilliseconds(round(self._timeout * 1000))
        if max_age is not None:
            oldest = max(0.0, time.time() - max_age)
            request.oldest_content_accepted.FromMilliseconds(int(oldest * 1000))
        return request


def _method(is_directory: bool) -> str:
    return "FetchDirectory" if is_directory else "FetchBlob"


def _exact_in(qualifiers: Mapping[str, str]) -> dict[str, str]:
    """Picks out a full commit id, or a checksum that has one value."""
    if is_commit_id(qualifiers.get(COMMIT)):
        return {COMMIT: qualifiers[COMMIT].lower()}
    with suppress(InputError):
        integrity = Integrity.parse(qualifiers.get(CHECKSUM), FUNCTIONS)
        if integrity and len(integrity.values) == 1:
            return {CHECKSUM: integrity.values[0]}
    return {}
