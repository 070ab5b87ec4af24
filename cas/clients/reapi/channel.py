"""A gRPC channel for trio. grpcio's own async API is tied to asyncio."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from contextlib import ExitStack, asynccontextmanager, suppress
from copy import copy
from itertools import chain, islice
from typing import TypeVar

import trio
from google.protobuf.message import Message
from google.rpc import code_pb2
from google.rpc.status_pb2 import Status

from cas.clients.reapi.connection import connect, grpc, take_connection, tls_of
from cas.clients.reapi.credentials import Credentials, Headers
from cas.clients.reapi.diagnosis import find_mistake
from cas.clients.reapi.protos.storage_pb2 import RequestMetadata, ToolDetails
from cas.clients.reapi.remote import Remote
from cas.clients.reapi.status import error_of_call
from cas.errors import AddressError, CasError, DeniedError, UnavailableError
from cas.fetching.retry import StallTimer, retrying
from cas.util.threads import run_blocking

M = TypeVar("M", bound=Message)
R = TypeVar("R", bound=Message)
T = TypeVar("T")

_REQUEST_METADATA = (
    "build.bazel.remote.execution.v2.requestmetadata-bin",
    RequestMetadata(tool_details=ToolDetails(tool_name="fsmount")).SerializeToString(),
)
_SHORTEST_SECRET = 6
_REFUSALS = (code_pb2.UNAUTHENTICATED, code_pb2.PERMISSION_DENIED)
_WITHOUT_A_CONNECTION = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.UNKNOWN,
    grpc.StatusCode.INTERNAL,
)


class Channel:
    """Calls have no deadline of their own: cancelling the caller cancels the call."""

    def __init__(self, remote: Remote, timeout: float) -> None:
        self.name = str(remote.address)
        self.instance = remote.instance
        self.forwards_login = remote.forward_login
        self._remote = remote
        self._credentials = Credentials(remote)
        self._tls = tls_of(remote)
        self._timeout = timeout
        self._silent_since: float | None = None
        self._has_answered = False
        self._channel = take_connection(remote) or connect(remote, self._tls)
        self._second: Channel | None = None

    def close(self) -> None:
        self._channel.close()
        if self._second:
            self._second.close()

    def second(self) -> "Channel":
        """Returns one with a connection of its own, as replies on one connection form a queue."""
        if self._second is None:
            self._second = second = copy(self)
            second._second, second._silent_since = None, None
            second._channel = connect(self._remote, self._tls)
        return self._second

    def _channel_for_call(self) -> grpc.Channel:
        """A connection that died silently looks open for many minutes, so start another."""
        now = trio.current_time()
        if self._silent_since is None:
            self._silent_since = now
        elif now - self._silent_since > self._timeout / 2:
            # The old one goes when its last call has ended.
            self._channel = connect(self._remote, self._tls)
            self._silent_since = now
        return self._channel

    async def call(
        self,
        method: str,
        request: Message,
        response_type: type[M],
        statuses: Callable[[M], Iterable[Status]] = lambda _: (),
        more_headers: Headers = (),
    ) -> M:
        """`statuses` are those of a batch's items, where Buildbarn refuses a token."""

        def attempt(headers: Headers) -> Awaitable[M]:
            invoke = self._channel_for_call().unary_unary(
                method, type(request).SerializeToString, response_type.FromString
            )
            metadata = (*headers, *more_headers, _REQUEST_METADATA)
            return self._reply(invoke.future(request, metadata=metadata))

        return await self._authorized(method, attempt, statuses)

    async def persist(self, method: str, request: Message, response_type: type[M]) -> M:
        """As `call`, but waits out an outage."""
        return await self.retrying(lambda _: self.call(method, request, response_type))

    async def retrying(self, attempt: Callable[[StallTimer], Awaitable[T]]) -> T:
        return await retrying(attempt, self._timeout, self.name)

    async def send(
        self, method: str, requests: Callable[[], Iterator[M]], response_type: type[R]
    ) -> R:
        """The requests are read in a thread of gRPC's, which must not raise."""

        def taken() -> Iterator[M]:
            for request in requests():
                yield request
                self._silent_since = None

        def attempt(headers: Headers) -> Awaitable[R]:
            invoke: grpc.StreamUnaryMultiCallable[M, R] = self._channel_for_call().stream_unary(
                method, lambda request: request.SerializeToString(), response_type.FromString
            )
            return self._reply(invoke.future(taken(), metadata=(*headers, _REQUEST_METADATA)))

        return await self._authorized(method, attempt)

    async def _reply(self, future: "grpc.Future[M]") -> M:
        done, token = trio.Event(), trio.lowlevel.current_trio_token()

        def wake(_: object) -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(done.set)

        future.add_done_callback(wake)
        try:
            await done.wait()
        except BaseException:
            future.cancel()
            raise
        return future.result()

    @asynccontextmanager
    async def stream(
        self, method: str, request: Message, response_type: type[M]
    ) -> AsyncIterator[Iterator[M]]:
        """Once the first reply is there: a blocking iterator of them all. Leaving unblocks it."""

        def replies(first: list[M], rest: Iterator[M], headers: Headers) -> Iterator[M]:
            try:
                for reply in chain(first, rest):
                    self._silent_since = None
                    yield reply
            except grpc.RpcError as error:
                failure = self._failure(error, headers)
                if isinstance(failure, DeniedError) and self._credentials.helper:
                    failure = UnavailableError(str(failure))  # The next call renews the token.
                raise failure from None

        async def attempt(headers: Headers) -> Iterator[M]:
            invoke = self._channel_for_call().unary_stream(
                method, type(request).SerializeToString, response_type.FromString
            )
            call = invoke(request, metadata=(*headers, _REQUEST_METADATA))
            calls.callback(call.cancel)
            first = await run_blocking(lambda: list(islice(call, 1)), abandon=True)
            return replies(first, call, headers)

        with ExitStack() as calls:
            yield await self._authorized(method, attempt)

    async def _authorized(
        self,
        method: str,
        attempt: Callable[[Headers], Awaitable[T]],
        statuses: Callable[[T], Iterable[Status]] = lambda _: (),
    ) -> T:
        """After a refusal it is made once more, if the helper then gives other headers."""
        headers = await self._credentials.headers(method)
        try:
            reply = await self._answer(attempt, headers)
        except DeniedError:
            if (renewed := await self._credentials.headers(method, headers)) == headers:
                raise
            return await self._answer(attempt, renewed)
        if self._credentials.helper and any(each.code in _REFUSALS for each in statuses(reply)):
            return await self._answer(attempt, await self._credentials.headers(method, headers))
        return reply

    async def _answer(self, attempt: Callable[[Headers], Awaitable[T]], headers: Headers) -> T:
        try:
            reply = await attempt(headers)
        except grpc.RpcError as error:
            failure, details = self._failure(error, headers), error.details() or ""
            self._has_answered |= error.code() not in _WITHOUT_A_CONNECTION
            if not self._has_answered and (mistake := await find_mistake(details, self._remote)):
                raise AddressError(f"{failure}; {mistake}") from None
            raise failure from None
        self._silent_since, self._has_answered = None, True
        return reply

    def _failure(self, error: grpc.RpcError, headers: Headers) -> CasError:
        if error.code() != grpc.StatusCode.CANCELLED:
            self._silent_since = None
        # Some servers quote the token that they refuse.
        words = (value.rpartition(" ")[2] for _, value in headers if isinstance(value, str))
        failure = error_of_call(error, self.name, [w for w in words if len(w) >= _SHORTEST_SECRET])
        if isinstance(failure, DeniedError):
            options = "--{0}header, --{0}credential-helper or --{0}tls-cert"
            failure.args = (f"{failure}; check {options.format(self._remote.option_prefix)}",)
        return failure
