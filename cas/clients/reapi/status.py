"""gRPC status codes as our errors."""

import re

import grpc
from google.protobuf.message import DecodeError
from google.rpc import code_pb2, status_pb2

from cas.errors import (
    CasError,
    CorruptError,
    DeniedError,
    NotFoundError,
    UnavailableError,
    UnsupportedError,
)
from cas.util.text import redacted


class RejectedError(CasError):
    """The server found the request invalid or too large."""


class ExhaustedError(UnavailableError):
    """The server is out of space, or of some other quota."""


_KINDS: dict[int, type[CasError]] = {
    code_pb2.NOT_FOUND: NotFoundError,
    code_pb2.UNAUTHENTICATED: DeniedError,
    code_pb2.PERMISSION_DENIED: DeniedError,
    code_pb2.UNIMPLEMENTED: UnsupportedError,
    code_pb2.DATA_LOSS: CorruptError,
    code_pb2.INVALID_ARGUMENT: RejectedError,
    code_pb2.FAILED_PRECONDITION: CasError,
    code_pb2.OUT_OF_RANGE: CasError,
    code_pb2.ALREADY_EXISTS: CasError,
}
_ABOUT_SIZE = re.compile(r"larg|size|big", re.I)
_CONNECTION_NOISE = re.compile(r"^failed to connect to all addresses; last error: \w+: \S+: ")
_MAX_MESSAGE = 300


def error_of(status: status_pb2.Status, name: str) -> CasError:
    known = status.code in code_pb2.Code.values()
    code = code_pb2.Code.Name(status.code) if known else f"status {status.code}"
    detail = redacted(_CONNECTION_NOISE.sub("", status.message))[:_MAX_MESSAGE]
    message = f"{name}: {code}: {detail}" if detail else f"{name}: {code}"
    pause = _retry_delay(status)
    if status.code == code_pb2.RESOURCE_EXHAUSTED and not pause and _ABOUT_SIZE.search(detail):
        return RejectedError(message)
    if status.code == code_pb2.RESOURCE_EXHAUSTED:
        return ExhaustedError(message, pause)
    kind = _KINDS.get(status.code)
    return kind(message) if kind else UnavailableError(message, pause)


def error_of_call(error: grpc.RpcError, name: str) -> CasError:
    status = status_pb2.Status()
    for key, value in error.trailing_metadata() or ():  # type: ignore[misc]
        if key == "grpc-status-details-bin":  # type: ignore[has-type]
            try:
                status.ParseFromString(value)  # type: ignore[has-type]
            except DecodeError:
                status.Clear()
    status.code, status.message = error.code().value[0], error.details() or ""
    return error_of(status, name)


def _retry_delay(status: status_pb2.Status) -> float:
    for detail in status.details:
        if detail.type_url.endswith("/google.rpc.RetryInfo"):
            from google.rpc.error_details_pb2 import RetryInfo  # Rare, and slow to import.

            try:
                return float(RetryInfo.FromString(detail.value).retry_delay.ToMilliseconds() / 1000)
            except (DecodeError, ValueError):
                break
    return 0.0
