"""gRPC's unary calls over HTTP/2, answered on the event loop.

Bazel makes three calls for each output. grpcio's server passes each between four threads, which
costs several times as much as answering it.
"""

import logging
import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import quote

import trio
from google.rpc import code_pb2
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import H2Error
from h2.settings import SettingCodes, Settings

log = logging.getLogger(__name__)

MAX_REQUEST_BYTES = 256 << 20  # A sweep of two million paths.

_PREFIX = struct.Struct(">BI")  # Whether the message is compressed, and its length.
_WINDOW_BYTES = 4 << 20
_SETTINGS = {
    SettingCodes.INITIAL_WINDOW_SIZE: _WINDOW_BYTES,
    SettingCodes.MAX_CONCURRENT_STREAMS: 1024,  # Further calls wait in the client.
    SettingCodes.MAX_HEADER_LIST_SIZE: H2Connection.DEFAULT_MAX_HEADER_LIST_SIZE,
}
_HEADERS = ((b":status", b"200"), (b"content-type", b"application/grpc"))
_SUCCESS = ((b"grpc-status", b"0"),)
_CONFIGURATION = H2Configuration(
    client_side=False,
    validate_inbound_headers=False,  # Only the path is read.
    normalize_inbound_headers=False,
    validate_outbound_headers=False,
    normalize_outbound_headers=False,
)


class StatusError(Exception):
    """Ends a call with a status other than OK."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


Answer = Callable[[bytes, bytes], Awaitable[bytes]]  # Given a call's path and its message.


@dataclass
class _Request:
    """What has arrived of a call."""

    path: bytes
    body: bytearray = field(default_factory=bytearray)

    def message(self) -> bytes:
        if len(self.body) > _PREFIX.size + MAX_REQUEST_BYTES:
            limit = f"a request may have at most {MAX_REQUEST_BYTES >> 20} MiB"
            raise StatusError(code_pb2.RESOURCE_EXHAUSTED, limit)
        if self.body[:1] == b"\1":
            raise StatusError(code_pb2.UNIMPLEMENTED, "a request may not be compressed")
        message = bytes(memoryview(self.body)[_PREFIX.size :])
        if not self.body.startswith(_PREFIX.pack(0, len(message))):
            raise StatusError(code_pb2.INVALID_ARGUMENT, "a request must be one whole message")
        return message


class Connection:
    """One client. Its calls run in `calls`, and so are finished even if the client leaves."""

    def __init__(self, stream: trio.abc.Stream, answer: Answer, calls: trio.Nursery) -> None:
        self._stream = stream
        self._answer = answer
        self._calls = calls
        self._http = H2Connection(_CONFIGURATION)
        self._requests: dict[int, _Request] = {}
        self._unsent: dict[int, memoryview] = {}  # Responses that wait for the client's window.
        self._has_output = trio.Event()

    async def run(self) -> None:
        http = self._http
        # From the start, as h2 would apply a change only once the client had acknowledged it.
        http.local_settings = Settings(client=False, initial_values=_SETTINGS)
        http.initiate_connection()
        http.increment_flow_control_window(_WINDOW_BYTES)
        async with self._stream, trio.open_nursery() as nursery:
            nursery.start_soon(self._send)
            try:
                async for data in self._stream:
                    for event in http.receive_data(data):
                        self._take(event)
                    self._has_output.set()
            except H2Error as error:
                log.warning("a client of the Output Service does not speak HTTP/2: %r", error)
            except trio.BrokenResourceError:
                pass
            nursery.cancel_scope.cancel()

    async def _send(self) -> None:
        with suppress(trio.BrokenResourceError):
            while True:
                self._has_output = trio.Event()
                if data := self._http.data_to_send():
                    await self._stream.send_all(data)
                else:
                    await self._has_output.wait()

    def _take(self, event: events.Event) -> None:
        if isinstance(event, events.RequestReceived):
            path = next((value for name, value in event.headers if name == b":path"), b"")
            self._requests[event.stream_id] = _Request(path)
        elif isinstance(event, events.DataReceived):
            self._http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            request = self._requests.get(event.stream_id)
            if request and len(request.body) <= _PREFIX.size + MAX_REQUEST_BYTES:
                request.body += event.data
        elif isinstance(event, events.StreamEnded):
            if request := self._requests.pop(event.stream_id, None):
                self._calls.start_soon(self._respond, event.stream_id, request)
        elif isinstance(event, events.StreamReset):
            self._requests.pop(event.stream_id, None)
            self._unsent.pop(event.stream_id, None)
        elif isinstance(event, events.WindowUpdated | events.RemoteSettingsChanged):
            for number in list(self._unsent):
                self._send_body(number, self._unsent.pop(number))

    async def _respond(self, number: int, request: _Request) -> None:
        with suppress(H2Error):  # The client has cancelled the call, or has gone.
            try:
                response = await self._answer(request.path, request.message())
            except StatusError as error:
                cause = quote(f"fsmount: {error}", safe=" ,:;/'", errors="replace").encode()
                status = (b"grpc-status", b"%d" % error.code), (b"grpc-message", cause)
                self._http.send_headers(number, _HEADERS + status, end_stream=True)
            else:
                self._http.send_headers(number, _HEADERS)
                self._send_body(number, memoryview(_PREFIX.pack(0, len(response)) + response))
        self._has_output.set()

    def _send_body(self, number: int, rest: memoryview) -> None:
        http = self._http
        with suppress(H2Error):
            while rest:
                size = min(http.local_flow_control_window(number), http.max_outbound_frame_size)
                if size <= 0:
                    self._unsent[number] = rest
                    return
                http.send_data(number, bytes(rest[:size]))
                rest = rest[size:]
            http.send_headers(number, _SUCCESS, end_stream=True)
