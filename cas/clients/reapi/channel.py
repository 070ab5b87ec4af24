"""A gRPC channel for trio. grpcio's own async API is tied to asyncio."""

import os
import re
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import TypeVar

from cas.errors import AddressError

# Read once, on import. We never fork without exec, and we report failures ourselves.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

import grpc
import trio
from google.protobuf.message import Message

from cas.clients.reapi.credentials import Credentials
from cas.clients.reapi.protos.storage_pb2 import RequestMetadata, ToolDetails
from cas.clients.reapi.remote import Remote
from cas.clients.reapi.status import error_of_call
from cas.errors import CasError, DeniedError, InputError
from cas.util.text import read_saved_text

M = TypeVar("M", bound=Message)
R = TypeVar("R", bound=Message)

MAX_MESSAGE_BYTES = 64 << 20  # bazel-remote answers GetTree in a single message.

# No keepalive pings: a server with default settings hangs up on a client that sends them.
_OPTIONS = (
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.primary_user_agent", "fsmount"),
)
_REQUEST_METADATA = (
    "build.bazel.remote.execution.v2.requestmetadata-bin",
    RequestMetadata(tool_details=ToolDetails(tool_name="fsmount")).SerializeToString(),
)
_MAX_PEM_BYTES = 4 << 20
_SHORTEST_SECRET = 6
_WRONG_ADDRESS = re.compile(
    r"UNAVAILABLE: .*(DNS resolution failed|errors resolving|http1\.x server|SSL routines|"
    r"certificate|hostname verification|peer name)",
    re.I,
)


def read_pem(path: Path | None) -> bytes | None:
    if path is None:
        return None
    pem = read_saved_text(path, _MAX_PEM_BYTES)
    if b"-----BEGIN " not in pem:
        raise InputError(f"{path} is not in PEM format")
    return pem


def _tls(remote: Remote) -> grpc.ChannelCredentials:
    authorities = remote.ca_certificate
    # grpcio brings its own authorities, but the system's are the ones that an operator keeps.
    if authorities is None and (system_bundle := ssl.get_default_verify_paths().cafile):
        authorities = Path(system_bundle)
    return grpc.ssl_channel_credentials(
        read_pem(authorities), read_pem(remote.client_key), read_pem(remote.client_certificate)
    )


class Channel:
    """Calls have no deadline of their own: cancelling the caller cancels the call."""

    def __init__(self, remote: Remote, timeout: float) -> None:
        self.name = str(remote.address)
        self.instance = remote.instance
        self.credentials = Credentials(remote)
        self._target = remote.address.target
        self._tls = _tls(remote) if remote.address.secure else None
        self._longest_silence = timeout / 2
        self._silent_since: float | None = None
        self._has_answered = False
        self._channel = self._connect()

    def close(self) -> None:
        self._channel.close()

    def _connect(self) -> grpc.Channel:
        if self._tls is None:
            return grpc.insecure_channel(self._target, _OPTIONS)
        return grpc.secure_channel(self._target, self._tls, _OPTIONS)

    def _channel_for_call(self) -> grpc.Channel:
        """A connection that died silently looks open for many minutes, so start another."""
        now = trio.current_time()
        if self._silent_since is None:
            self._silent_since = now
        elif now - self._silent_since > self._longest_silence:
            self._channel = self._connect()  # The old one goes when its last call has ended.
            self._silent_since = now
        return self._channel

    async def call(self, method: str, request: Message, response_type: type[M]) -> M:
        headers = await self.credentials.headers()
        invoke = self._channel_for_call().unary_unary(
            method, type(request).SerializeToString, response_type.FromString
        )
        future = invoke.future(request, metadata=(*headers, _REQUEST_METADATA))
        return await self._reply(future, headers)

    async def send(self, method: str, requests: Iterator[M], response_type: type[R]) -> R:
        """`requests` is read in a thread of gRPC's, and must not raise."""
        headers = await self.credentials.headers()
        invoke: grpc.StreamUnaryMultiCallable[M, R] = self._channel_for_call().stream_unary(
            method, lambda request: request.SerializeToString(), response_type.FromString
        )

        def taken() -> Iterator[M]:
            for request in requests:
                yield request
                self._silent_since = None

        future = invoke.future(taken(), metadata=(*headers, _REQUEST_METADATA))
        return await self._reply(future, headers)

    async def _reply(self, future: "grpc.Future[M]", headers: tuple[tuple[str, str], ...]) -> M:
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
        self._silent_since = None
        try:
            reply = future.result()
        except grpc.RpcError as error:
            raise self._failure(error, headers) from None
        self._has_answered = True
        return reply

    @asynccontextmanager
    async def stream(
        self, method: str, request: Message, response_type: type[M]
    ) -> AsyncIterator[Iterator[M]]:
        """A blocking iterator of replies, for a worker thread. Leaving unblocks it."""
        headers = await self.credentials.headers()
        invoke = self._channel_for_call().unary_stream(
            method, type(request).SerializeToString, response_type.FromString
        )
        call = invoke(request, metadata=(*headers, _REQUEST_METADATA))

        def replies() -> Iterator[M]:
            try:
                for reply in call:
                    self._silent_since = None
                    yield reply
            except grpc.RpcError as error:
                if error.code() != grpc.StatusCode.CANCELLED:
                    self._silent_since = None
                raise self._failure(error, headers) from None

        try:
            yield replies()
        finally:
            call.cancel()

    def _failure(self, error: grpc.RpcError, headers: tuple[tuple[str, str], ...]) -> CasError:
        failure = error_of_call(error, self.name)
        message = str(failure)
        for _, value in headers:  # Some servers quote the token that they refuse.
            secret = value.rpartition(" ")[2]
            if len(secret) >= _SHORTEST_SECRET:
                message = message.replace(secret, "...")
        if isinstance(failure, DeniedError):
            message += "; check --header, --credential-helper or --tls-cert"
        if not self._has_answered and _WRONG_ADDRESS.search(message):
            return AddressError(message)
        failure.args = (message,)
        return failure
