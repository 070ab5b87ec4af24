"""The server's own failures, which end a call. They are not `CasError`s, which blame an origin."""

import sqlite3

from google.protobuf.message import Message
from google.rpc import code_pb2

from cas.errors import is_disk_full


class CallError(Exception):
    """Ends a call with a gRPC status code."""

    def __init__(self, code: int, message: str, detail: Message | None = None) -> None:
        super().__init__(code, message, detail)
        self.code, self.message, self.detail = code, message, detail

    def __str__(self) -> str:
        return self.message


def invalid(message: str, detail: Message | None = None) -> CallError:
    return CallError(code_pb2.INVALID_ARGUMENT, message, detail)


def not_found(what: object) -> CallError:
    return CallError(code_pb2.NOT_FOUND, f"{what} is not in the store")


def store_full() -> CallError:
    # Without a word about size, which clients take to mean that a smaller batch would do.
    return CallError(
        code_pb2.RESOURCE_EXHAUSTED,
        "the store, or its disk, has no room for this beside what it must keep; "
        "on the server, see 'fsmount store list' and 'fsmount store remove'",
    )


def disk_failure(error: OSError | sqlite3.Error) -> CallError:
    if isinstance(error, OSError):
        is_full, cause = is_disk_full(error), error.strerror
    else:
        is_full, cause = getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL, str(error)
    code = code_pb2.RESOURCE_EXHAUSTED if is_full else code_pb2.INTERNAL
    return CallError(code, f"the server's disk failed: {cause}")
