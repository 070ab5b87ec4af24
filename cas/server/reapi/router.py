"""What every call goes through: who may make it, how it fails, and how it is counted."""

import base64
import logging
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple
from urllib.parse import unquote

import grpc
from google.protobuf.message import DecodeError, Message
from google.rpc import code_pb2, status_pb2

from cas.clients.reapi import wire
from cas.digest import HashFunction
from cas.errors import CasError, leaves
from cas.server.access_log import Caller, log_event
from cas.server.exposure import Rights
from cas.server.reapi.errors import CallError, disk_failure, invalid
from cas.server.reapi.limits import check_reply, clipped
from cas.server.reapi.metrics import Metrics
from cas.server.reapi.settings import Settings
from cas.server.reapi.store import Store

log = logging.getLogger(__name__)

_CODES = {code.value[0]: code for code in grpc.StatusCode}
_MESSAGE_BYTES = 800


class Call(NamedTuple):
    """A call as its handler sees it."""

    context: grpc.ServicerContext
    rights: Rights
    caller: Caller
    subject: list[str]  # A handler adds the URI that it is about, for the log.

    def header(self, name: str) -> str:
        return _header(self.context, name)


class Method(NamedTuple):
    """A gRPC method: its path, its handler and the right that it takes."""

    path: str
    answer: Callable[[Any, Call], Any]
    request_type: type[Message]
    rights: Rights  # Any one of them will do.
    streams: Literal["requests", "replies"] | None = None


def function_for(store: Store, value: int, hex_hash: str = "") -> HashFunction:
    """The function that a request names, or else the one that the length of a hash implies."""
    if value:
        function = wire.function_of(value)
        if function not in store.functions:
            raise invalid(f"the digest function {function} is not supported")
        return function
    fitting = (each for each in store.functions if 2 * len(each.empty_hash) == len(hex_hash))
    return next(fitting, store.functions[0])


class Router(grpc.GenericRpcHandler):
    """Hands each call to its method, once the caller has been admitted."""

    def __init__(self, methods: list[Method], settings: Settings, metrics: Metrics) -> None:
        self._settings = settings
        self._metrics = metrics
        self._handlers = {method.path: self._handler(method) for method in methods}

    def service(self, handler_call_details: grpc.HandlerCallDetails) -> Any:
        return self._handlers.get(handler_call_details.method)

    def _handler(self, method: Method) -> Any:
        """Codes the messages itself, so that a bad one fails the call like any other error."""

        def answer_once(data: Any, context: grpc.ServicerContext) -> bytes:
            with self._serving(method, context) as call:
                request = map(parse, data) if method.streams else parse(data)
                return serialize(method.answer(request, call))

        def answer_often(data: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
            with self._serving(method, context) as call:
                yield from map(serialize, method.answer(parse(data), call))

        def parse(data: bytes) -> Message:
            self._metrics.received.inc(len(data))
            try:
                return method.request_type.FromString(data)
            except DecodeError:
                raise invalid(f"the message is not a {method.request_type.__name__}") from None

        def serialize(reply: Message) -> bytes:
            data = reply.SerializeToString()
            check_reply(len(data))
            self._metrics.sent.inc(len(data))
            return data

        if method.streams == "replies":
            return grpc.unary_stream_rpc_method_handler(answer_often)
        if method.streams == "requests":
            return grpc.stream_unary_rpc_method_handler(answer_once)
        return grpc.unary_unary_rpc_method_handler(answer_once)

    @contextmanager
    def _serving(self, method: Method, context: grpc.ServicerContext) -> Iterator[Call]:
        name, started, code = method.path.rpartition("/")[2], time.monotonic(), "CANCELLED"
        call = self._identify(context)
        try:
            _admit(method, call.rights)
            yield call
            code = "OK"
        except grpc.RpcError:  # The client has gone.
            raise
        except Exception as error:
            failure = _as_call_error(leaves(error)[0], name)
            code = _CODES[failure.code].name
            if failure.code != code_pb2.NOT_FOUND:  # A cache's misses are its daily work.
                event = "abandoned" if failure.code == code_pb2.CANCELLED else "refused"
                uri = next(iter(call.subject), None)
                log_event(event, name, call.caller, uri=uri, code=code, cause=failure.message)
            _abort(context, failure)
        finally:
            self._metrics.calls.labels(name, code).inc()
            self._metrics.seconds.labels(name).observe(time.monotonic() - started)

    def _identify(self, context: grpc.ServicerContext) -> Call:
        exposure, pushers = self._settings.exposure, self._settings.pushers
        rights, label = Rights.ALL, "anyone"
        identities = exposure.client_authority and context.peer_identities()
        names = [name.decode(errors="replace") for name in identities or ()]
        if exposure.client_authority:
            rights, label = Rights.FETCH, next(iter(names), "unnamed")
        if exposure.tokens:
            label, rights = exposure.tokens.find(_token_in(_header(context, "authorization")))
        if rights and pushers & {"*", *names}:
            rights |= Rights.PUSH
        return Call(context, rights, Caller(label, unquote(context.peer().partition(":")[2])), [])


def _admit(method: Method, rights: Rights) -> None:
    if not rights:
        raise CallError(
            code_pb2.UNAUTHENTICATED, "send 'authorization: Bearer TOKEN' with a valid token"
        )
    if not rights & method.rights:
        verb = "push" if method.rights is Rights.PUSH else "fetch"
        raise CallError(code_pb2.PERMISSION_DENIED, f"these credentials may not {verb}")


def _header(context: grpc.ServicerContext, name: str) -> str:
    return next((str(value) for key, value in context.invocation_metadata() if key == name), "")


def _token_in(authorization: str) -> str:
    """A bearer's, or the password of a client that reads .netrc."""
    scheme, _, token = authorization.strip().rpartition(" ")
    if scheme.strip().lower() != "basic":
        return token
    try:
        return base64.b64decode(token).decode().partition(":")[2]
    except ValueError:
        return ""


def _as_call_error(error: BaseException, method: str) -> CallError:
    if isinstance(error, CallError):
        return error
    if isinstance(error, CasError):  # An origin's failures never get here, so it is the request's.
        return invalid(str(error))
    if isinstance(error, OSError | sqlite3.Error):
        log.error("%s: %s", method, error)
        return disk_failure(error)
    log.error("%s: internal error: %r", method, error, exc_info=error)
    return CallError(code_pb2.INTERNAL, "internal error; see the server's log")


def _abort(context: grpc.ServicerContext, failure: CallError) -> None:
    message = clipped(failure.message, _MESSAGE_BYTES)
    if failure.detail is not None:
        status = status_pb2.Status(code=failure.code, message=message)
        status.details.add().Pack(failure.detail)
        context.set_trailing_metadata((("grpc-status-details-bin", status.SerializeToString()),))
    context.abort(_CODES[failure.code], message)
