"""gRPC status codes as our errors."""

import re
from collections.abc import Iterable

from google.protobuf.message import DecodeError
from google.rpc import code_pb2, status_pb2

from cas.clients.reapi.connection import grpc
from cas.errors import (
    CasError,
    CorruptError,
    DeniedError,
    NotFoundError,
    UnavailableError,
    UnsupportedError,
)
from cas.fetching.integrity import ChecksumError
from cas.util.text import redacted


class RejectedError(CasError):
    """The server found the request invalid or too large."""


class FullError(CasError):
    """The server has no room, and does not say that waiting would help."""


class AlreadyThereError(CasError):
    """The server has what it was being given."""


_KINDS: dict[int, type[CasError]] = {
    code_pb2.NOT_FOUND: NotFoundError,
    code_pb2.UNAUTHENTICATED: DeniedError,
    code_pb2.PERMISSION_DENIED: DeniedError,
    code_pb2.UNIMPLEMENTED: UnsupportedError,
    code_pb2.DATA_LOSS: CorruptError,
    code_pb2.INVALID_ARGUMENT: RejectedError,
    code_pb2.FAILED_PRECONDITION: CasError,
    code_pb2.OUT_OF_RANGE: CasError,
    code_pb2.ALREADY_EXISTS: AlreadyThereError,
}
# Where the code alone misleads, the first of these whose words are in the message decides.
_KINDS_BY_WORDS: tuple[tuple[int, str, type[CasError]], ...] = (
    (code_pb2.RESOURCE_EXHAUSTED, r"try again|later|\brate\b|too many|reserved", UnavailableError),
    (code_pb2.RESOURCE_EXHAUSTED, r"larg|size|big", RejectedError),
    (code_pb2.RESOURCE_EXHAUSTED, r"room|\bspace|disk|(stor\w+|cache) (is )?full", FullError),
    # These three are Buildbarn's.
    (code_pb2.PERMISSION_DENIED, r"directories is not supported", UnsupportedError),
    (code_pb2.INTERNAL, r"buffer (has checksum|is .* bytes in size)", CorruptError),
    (code_pb2.INTERNAL, r"not match checksum|checksum mismatch", ChecksumError),
    # The two sides do not understand each other.
    (code_pb2.INTERNAL, r"deserializ|unmarshal|invalid UTF-8", CasError),
    (code_pb2.UNKNOWN, r"deserializ|unmarshal|NotImplementedError", CasError),
)
_CONNECTION_NOISE = re.compile(r"^failed to connect to all addresses; last error: \w+: \S+: ")
_MAX_MESSAGE = 300


def error_of(status: status_pb2.Status, name: str) -> CasError:
    known = status.code in code_pb2.Code.values()
    code = code_pb2.Code.Name(status.code) if known else f"status {status.code}"
    detail = redacted(_CONNECTION_NOISE.sub("", status.message))[:_MAX_MESSAGE]
    message = f"{name}: {code}: {detail}" if detail else f"{name}: {code}"
    pause = _retry_delay(status)
    by_words = (
        kind
        for number, words, kind in _KINDS_BY_WORDS
        if number == status.code and not pause and re.search(words, detail, re.I)
    )
    kind = next(by_words, _KINDS.get(status.code))
    return kind(message) if kind else UnavailableError(message, pause)


def error_of_call(error: grpc.RpcError, name: str, secrets: Iterable[str]) -> CasError:
    status = status_pb2.Status()
    for key, value in error.trailing_metadata() or ():  # type: ignore[misc]
        if key == "grpc-status-details-bin":  # type: ignore[has-type]
            try:
                status.ParseFromString(value)  # type: ignore[has-type]
            except DecodeError:
                status.Clear()
    status.code, status.message = error.code().value[0], error.details() or ""
    for secret in secrets:  # Before the message is cut short, perhaps in the middle of one.
        status.message = status.message.replace(secret, "...")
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
