"""The Remote Asset client: asks a server which digest a URI stands for."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import trio
from google.rpc import code_pb2

from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.protos.asset_pb2 import FetchRequest, FetchResponse, Qualifier
from cas.clients.reapi.qualifiers import BRANCH, CHECKSUM, COMMIT, Asset, final_name, is_credential
from cas.clients.reapi.status import RejectedError, error_of
from cas.digest import SHA256, Digest, HashFunction
from cas.errors import (
    CasError,
    DeniedError,
    NotFoundError,
    TimedOutError,
    UnavailableError,
    UnsupportedError,
    concerning,
)
from cas.fetching.retry import StallTimer

_REPLY_SECONDS = 2.0  # Time for the server to report its own timeout, with the better message.
_MAY_PASS = (code_pb2.UNAVAILABLE, code_pb2.RESOURCE_EXHAUSTED)  # Of the statuses in a reply.


class Resolved(NamedTuple):
    """What a server has made of a URI."""

    digest: Digest
    is_directory: bool
    repeats_qualifiers: bool


class AssetClient:
    """Makes the Fetch calls for one asset."""

    def __init__(
        self, channel: Channel, asset: Asset, function: HashFunction, timeout: float
    ) -> None:
        self._channel = channel
        self._asset = asset
        self._function = function
        self._timeout = timeout
        self._commit: str | None = None  # What the server said that it had fetched.

    async def resolve(self) -> Resolved:
        """As a directory if the server can, and otherwise as a single file."""
        asset = self._asset
        try:
            return await self._freshest(is_directory=True)
        except (NotFoundError, UnsupportedError, DeniedError) as error:
            as_directory = error
        has_no_directories = isinstance(as_directory, UnsupportedError)
        # Under a URN there is only what was pushed, and so nothing to mistake for it.
        wants_tree = asset.names_tree and not asset.uris[0].lower().startswith("urn:")
        try:
            blob = await self._freshest(is_directory=False)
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

    async def _freshest(self, *, is_directory: bool) -> Resolved:
        asset = self._asset
        may_move = "://" in asset.uris[0] and not {CHECKSUM, COMMIT} & set(asset.qualifiers)
        if may_move and asset.max_age is None and asset.preferred_age is not None:
            # It may have been pushed, and that is as fresh as it gets.
            with suppress(NotFoundError, UnsupportedError):
                return await self.fetch(is_directory=is_directory, max_age=asset.preferred_age)
        return await self.fetch(is_directory=is_directory, max_age=asset.max_age)

    async def refetch(self, *, is_directory: bool) -> None:
        """Brings back what has left the CAS: the same commit, even if its branch has moved."""
        if self._commit and COMMIT not in self._asset.qualifiers:
            others = {
                name: value
                for name, value in self._asset.qualifiers.items()
                if final_name(name) not in (BRANCH, COMMIT)
            }
            exact = replace(self._asset, qualifiers=others | {COMMIT: self._commit})
            client = AssetClient(self._channel, exact, self._function, self._timeout)
            with suppress(CasError):  # Not every server takes what it gives.
                await client.fetch(is_directory=is_directory, max_age=0)
                return
        await self.fetch(is_directory=is_directory, max_age=0)

    async def fetch(self, *, is_directory: bool, max_age: float | None) -> Resolved:
        method = "FetchDirectory" if is_directory else "FetchBlob"
        request, is_forgiven = self._request(max_age), False

        async def attempt(timer: StallTimer) -> FetchResponse:
            nonlocal is_forgiven
            timer.scope.deadline, started = math.inf, trio.current_time()
            try:
                return await self._call(method, request)
            finally:
                # A long fetch was no outage until it broke. Only once, or this might never end.
                if not is_forgiven and trio.current_time() - started > timer.seconds / 2:
                    is_forgiven = True
                    timer.extend()

        reply = await self._channel.retrying(attempt)
        if not reply.digest.hash:  # How bazel-remote answers FetchDirectory.
            raise UnsupportedError(f"{self._channel.name} gave an empty answer to {method}")
        said = {final_name(each.name): each.value for each in reply.qualifiers}
        self._commit = self._commit or said.get(COMMIT)
        asked = {final_name(name) for name in self._asset.qualifiers if not is_credential(name)}
        function = wire.function_of(reply.digest_function) if reply.digest_function else SHA256
        if not reply.digest_function and len(reply.digest.hash) != 2 * len(SHA256.empty_hash):
            function = self._function  # It is older than the field.
        digest = wire.digest_of(reply.digest, function)
        return Resolved(digest, is_directory, bool(asked) and asked <= set(said))

    async def _call(self, method: str, request: FetchRequest) -> FetchResponse:
        name = self._channel.name
        try:
            with (
                trio.fail_after(self._timeout + _REPLY_SECONDS),
                concerning(f"cannot fetch {self._asset}"),
            ):
                reply = await self._channel.call(wire.FETCH + method, request, FetchResponse)
        except trio.TooSlowError:
            raise TimedOutError(
                f"{name} did not fetch {self._asset} within {self._timeout:g} s; "
                "raise --fetch-timeout"
            ) from None
        if not (code := reply.status.code):
            return reply
        failure = error_of(reply.status, f"{name} could not fetch {self._asset}")
        if code == code_pb2.DEADLINE_EXCEEDED:  # It has been as patient as we asked it to be.
            raise TimedOutError(str(failure))
        is_final = isinstance(failure, UnavailableError) and code not in _MAY_PASS
        raise CasError(str(failure)) if is_final else failure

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
