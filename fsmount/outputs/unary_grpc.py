"""gRPC's unary calls over HTTP/2, answered on the event loop.

Bazel makes three calls for each output. grpcio's server passes each between four threads, which
costs several times as much as answering it.
"""

import logging
import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress
from urllib.parse import quote

import trio
from google.rpc import code_pb2

from fsmount.outputs.http2 import Http2, ProtocolError, Stream, header_block

log = logging.getLogger(__name__)

MAX_REQUEST_BYTES = 256 << 20  # A sweep of two million paths.

_PREFIX = struct.Struct(">BI")  # Whether the message is compressed, and its length.
_HEADERS = ((b":status", b"200"), (b"content-type", b"application/grpc"))
_START, _SUCCESS = header_block(*_HEADERS), header_block((b"grpc-status", b"0"))


class StatusError(Exception):
    """Ends a call with a status other than OK."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


Answer = Callable[[bytes, bytes], Awaitable[bytes]]  # Given a call's path and its message.


class Connection:
    """One client. Its calls run in `calls`, and so are finished even if the client leaves."""

    def __init__(self, stream: trio.abc.Stream, answer: Answer, calls: trio.Nursery) -> None:
        self._stream = stream
        self._answer = answer
        self._calls = calls
        self._http = Http2(_PREFIX.size + MAX_REQUEST_BYTES)
        self._has_output = trio.Event()

    async def run(self) -> None:
        async with self._stream, trio.open_nursery() as nursery:
            nursery.start_soon(self._send)
            try:
                async for data in self._stream:
                    for request in self._http.receive(bytes(data)):
                        self._calls.start_soon(self._respond, request, name="call")
                    if self._http.output:
                        self._has_output.set()
            except ProtocolError as error:
                log.warning("a client of the Output Service does not speak HTTP/2: %s", error)
            except trio.BrokenResourceError:
                pass
            nursery.cancel_scope.cancel()

    async def _send(self) -> None:
        with suppress(trio.BrokenResourceError):
            while True:
                if data := self._http.output:
                    self._http.output = bytearray()
                    await self._stream.send_all(data)
                else:
                    self._has_output = trio.Event()
                    await self._has_output.wait()

    async def _respond(self, request: Stream) -> None:
        body, request.body = request.body, bytearray()  # `run` keeps its last request.
        try:
            response = await self._answer(request.path, _message_in(body))
        except StatusError as error:
            cause = quote(f"fsmount: {error}", safe=" ,:;/'", errors="replace").encode()
            status = (b"grpc-status", b"%d" % error.code), (b"grpc-message", cause)
            self._http.respond(request, b"", b"", header_block(*_HEADERS, *status))
        else:
            self._http.respond(request, _START, _PREFIX.pack(0, len(response)) + response, _SUCCESS)
        self._has_output.set()


def _message_in(body: bytearray) -> bytes:
    if len(body) > _PREFIX.size + MAX_REQUEST_BYTES:
        limit = f"a request may have at most {MAX_REQUEST_BYTES >> 20} MiB"
        raise StatusError(code_pb2.RESOURCE_EXHAUSTED, limit)
    if body[:1] == b"\1":
        raise StatusError(code_pb2.UNIMPLEMENTED, "a request may not be compressed")
    message = bytes(memoryview(body)[_PREFIX.size :])
    if not body.startswith(_PREFIX.pack(0, len(message))):
        raise StatusError(code_pb2.INVALID_ARGUMENT, "a request must be one whole message")
    return message
