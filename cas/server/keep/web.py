"""HTTP/1.1 over trio, with a bound on connections and a deadline on every wait."""

import io
import json
import logging
import ssl
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any, BinaryIO

import h11
import trio

from cas.errors import is_disk_full
from cas.util.listen import Listen
from cas.util.threads import run_blocking

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 256

_CHUNK_BYTES = 1 << 20
_MAX_HEAD_BYTES = 64 << 10
_STALL_SECONDS = 30.0
_LINGER_SECONDS = 5.0
_BROKEN = (trio.BrokenResourceError, trio.TooSlowError, h11.ProtocolError)
_UNTRUSTED = ("PEER_DID_NOT_RETURN_A_CERTIFICATE", "CERTIFICATE_VERIFY_FAILED")


class RefusalError(Exception):
    """Ends a request with an HTTP error status."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass
class Reply:
    body: bytes | BinaryIO = b""  # A file is closed once it has been sent.
    headers: Mapping[str, str] = field(default_factory=dict)
    status: int = 200
    length: int | None = None  # Needed unless it is that of a body of bytes.


class Request:
    def __init__(self, head: h11.Request, connection: "_Connection") -> None:
        self.method = head.method.decode()
        self.path, _, self.query = head.target.decode("latin-1").partition("?")
        self.headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
        self._connection = connection

    @property
    def address(self) -> str:
        return self._connection.address()

    @property
    def token(self) -> str:
        scheme, _, token = self.headers.get("authorization", "").partition(" ")
        return token.strip() if scheme.lower() in ("bearer", "oauth2") else ""

    async def chunks(self, limit: int) -> AsyncGenerator[bytes]:
        too_large = RefusalError(413, f"the request is larger than the limit of {limit:,} bytes")
        if int(self.headers.get("content-length", 0)) > limit:
            raise too_large
        gathered, size = bytearray(), 0
        while isinstance(event := await self._connection.receive(), h11.Data):
            gathered += event.data
            if (size := size + len(event.data)) > limit:
                raise too_large
            if len(gathered) >= _CHUNK_BYTES:
                yield bytes(gathered)
                gathered.clear()
        yield bytes(gathered)


Handler = Callable[[Request], Awaitable[Reply]]


def json_reply(value: object, status: int = 200) -> Reply:
    return Reply(json.dumps(value).encode() + b"\n", {"Content-Type": "application/json"}, status)


def _refusal(status: int, message: str) -> Reply:
    return json_reply({"errors": [message]}, status)


class _Connection:
    def __init__(self, stream: trio.abc.Stream) -> None:
        self._stream = stream
        self._http = h11.Connection(h11.SERVER, _MAX_HEAD_BYTES)

    def address(self) -> str:
        """Returns the client's."""
        plain: Any = getattr(self._stream, "transport_stream", self._stream)
        try:
            return str(Listen(*plain.socket.getpeername()[:2]))
        except OSError:
            return "gone"

    async def receive(self) -> object:
        while (event := self._http.next_event()) is h11.NEED_DATA:
            if self._http.they_are_waiting_for_100_continue:
                await self._send(h11.InformationalResponse(status_code=100, headers=[]))
            with trio.fail_after(_STALL_SECONDS):
                self._http.receive_data(bytes(await self._stream.receive_some(_CHUNK_BYTES)))
        return event

    async def _send(self, event: h11.Event) -> None:
        for data in self._http.send_with_data_passthrough(event) or ():
            with trio.fail_after(_STALL_SECONDS):
                await self._stream.send_all(data)

    async def serve(self, handler: Handler) -> None:
        while True:
            try:
                with trio.fail_after(_STALL_SECONDS):
                    head = await self.receive()
            except h11.RemoteProtocolError as error:
                refusal = _refusal(error.error_status_hint, "this is not an HTTP/1.1 request")
                return await self._reply(refusal, "GET")
            if not isinstance(head, h11.Request):
                return None
            request = Request(head, self)
            reply = await _answer(handler, request)
            # A request without a body has ended, whether or not the handler has looked.
            if self._http.their_state is h11.SEND_BODY:
                self._http.next_event()
            await self._reply(reply, request.method)
            if self._http.states != {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
                return await self._linger()
            self._http.start_next_cycle()

    async def _reply(self, reply: Reply, method: str) -> None:
        body = reply.body
        with nullcontext() if isinstance(body, bytes) else body:
            length = len(body) if reply.length is None and isinstance(body, bytes) else reply.length
            headers = [*reply.headers.items(), ("Content-Length", str(length))]
            if self._http.their_state is h11.SEND_BODY:
                headers.append(("Connection", "close"))
            reason = HTTPStatus(reply.status).phrase
            await self._send(h11.Response(status_code=reply.status, headers=headers, reason=reason))
            file = io.BytesIO(body) if isinstance(body, bytes) else body
            while method != "HEAD" and (
                chunk := await run_blocking(lambda: file.read(_CHUNK_BYTES))
            ):
                await self._send(h11.Data(chunk))
            await self._send(h11.EndOfMessage())

    async def _linger(self) -> None:
        """Closing on a client that is still sending would lose it the answer."""
        with trio.move_on_after(_LINGER_SECONDS):
            while self._http.their_state is h11.SEND_BODY:
                if not await self._stream.receive_some(_CHUNK_BYTES):
                    return


async def _answer(handler: Handler, request: Request) -> Reply:
    try:
        return await handler(request)
    except RefusalError as error:
        return _refusal(error.status, str(error))
    except _BROKEN:
        raise
    except OSError as error:
        log.error("cannot use the store: %s", error)
        is_full = is_disk_full(error)
        return _refusal(507 if is_full else 500, f"the store failed: {error.strerror}")
    except Exception:
        log.exception("a request failed")
        return _refusal(500, "internal error")


async def serve_http(listener: trio.abc.Listener[Any], handler: Handler) -> None:
    slots = trio.Semaphore(MAX_CONNECTIONS)

    async def serve(stream: trio.abc.Stream) -> None:
        try:
            await _Connection(stream).serve(handler)
        except (*_BROKEN, OSError) as error:
            # The client only sees the connection close.
            if isinstance(cause := error.__cause__, ssl.SSLError) and cause.reason in _UNTRUSTED:
                log.warning("refused a client without a certificate from --tls-client-ca")
        finally:
            await trio.aclose_forcefully(stream)
            slots.release()

    async with trio.open_nursery() as nursery:
        while True:
            await slots.acquire()  # Further clients wait in the kernel's backlog.
            try:
                nursery.start_soon(serve, await listener.accept())
            except OSError as error:
                log.error("cannot accept a connection: %s", error.strerror)
                slots.release()
                await trio.sleep(_LINGER_SECONDS)
