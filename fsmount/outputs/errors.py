"""Why a request is refused, as a gRPC status."""

import errno

from google.protobuf.message import DecodeError
from google.rpc import code_pb2

from cas.errors import (
    OUTAGES,
    CasError,
    DeniedError,
    InputError,
    NotFoundError,
    UnsupportedError,
)


class UnknownBuildError(CasError):
    """A request names a build that is not under way."""


_CODE_OF_CLASS = (
    (UnknownBuildError, code_pb2.FAILED_PRECONDITION),
    (InputError | UnsupportedError | DecodeError, code_pb2.INVALID_ARGUMENT),
    (NotFoundError, code_pb2.NOT_FOUND),
    (DeniedError, code_pb2.PERMISSION_DENIED),
)
_CODE_OF_ERRNO: dict[int | None, int] = {
    errno.ENOSPC: code_pb2.RESOURCE_EXHAUSTED,
    errno.EDQUOT: code_pb2.RESOURCE_EXHAUSTED,
    errno.ENOTEMPTY: code_pb2.ABORTED,  # Someone writes there while it is being removed.
}


def code_of(error: BaseException) -> int:
    if isinstance(error, OSError):
        return _CODE_OF_ERRNO.get(error.errno, code_pb2.INTERNAL)
    otherwise = code_pb2.UNAVAILABLE if isinstance(error, OUTAGES) else code_pb2.INTERNAL
    return next((code for kind, code in _CODE_OF_CLASS if isinstance(error, kind)), otherwise)
