"""The Remote Asset client: asks a server which digest a URI stands for."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import trio

from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.protos.asset_pb2 import FetchRequest, FetchResponse, Qualifier
from cas.clients.reapi.qualifiers import BRANCH, CHECKSUM, COMMIT, Asset, final_name
from cas.clients.reapi.status import error_of
from cas.digest import SHA256, Digest, HashFunction
from cas.errors import (
    CasError,
    DeniedError,
    NotFoundError,
    TimedOutError,
    UnavailableError,
    UnsupportedError,
)
from cas.fetching.retry import StallTimer

_REPLY_SECONDS = 2.0  # Time for the server to report its own timeout, with the better message.


class Resolved(NamedTuple):
    """What a server has made of a URI."""

    digest: Digest
    is_directory: bool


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

    async def resolve(self, timer: StallTimer) -> Resolved:
        timer.scope.deadline = math.inf  # Each call has the server's time to fetch as its limit.
        asset = self._asset
        may_move = "://" in asset.uris[0] and not {CHECKSUM, COMMIT} & set(asset.qualifiers)
        if may_move and asset.max_age is None and asset.preferred_age is not None:
            with suppress(NotFoundError):  # It was pushed, and that is as fresh as it gets.
                return await self._resolve(asset.preferred_age)
        return await self._resolve(asset.max_age)

    async def _resolve(self, max_age: float | None) -> Resolved:
        """As a directory if the server can, and otherwise as a single file."""
        try:
            return Resolved(await self.fetch(is_directory=True, max_age=max_age), True)
        except (NotFoundError, UnsupportedError, DeniedError) as as_directory:
            # Buildbarn's way to say that it does not unpack is PERMISSION_DENIED.
            try:
                return Resolved(await self.fetch(is_directory=False, max_age=max_age), False)
            except CasError:
                if isinstance(as_directory, UnsupportedError):
                    raise
                raise as_directory from None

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

    async def fetch(self, *, is_directory: bool, max_age: float | None) -> Digest:
        method = "FetchDirectory" if is_directory else "FetchBlob"
        try:
            with trio.fail_after(self._timeout + _REPLY_SECONDS):
                reply = await self._channel.call(
                    wire.FETCH + method, self._request(max_age), FetchResponse
                )
        except trio.TooSlowError:
            raise TimedOutError(
                f"{self._channel.name} did not fetch {self._asset} within {self._timeout:g} s; "
                "raise --fetch-timeout"
            ) from None
        except CasError as error:
            error.args = (f"cannot fetch {self._asset}: {error}",)
            raise
        if reply.status.code:
            failure = error_of(reply.status, f"{self._channel.name} could not fetch {self._asset}")
            # The server has already been as patient with the origin as we asked it to be.
            raise CasError(str(failure)) if isinstance(failure, UnavailableError) else failure
        if not reply.digest.hash:  # How bazel-remote answers FetchDirectory.
            raise UnsupportedError(f"{self._channel.name} gave an empty answer to {method}")
        self._commit = self._commit or {q.name: q.value for q in reply.qualifiers}.get(COMMIT)
        function = wire.function_of(reply.digest_function) if reply.digest_function else SHA256
        return wire.digest_of(reply.digest, function)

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
