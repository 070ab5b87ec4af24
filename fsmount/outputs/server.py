"""The Output Service's socket, and the status that each failure gets."""

import logging
import os
import socket
import stat
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio
from google.protobuf.message import DecodeError
from google.rpc import code_pb2

from cas.errors import CasError, InputError, explained, leaves
from cas.util.text import printable, quoted
from cas.util.threads import run_blocking
from fsmount.outputs.errors import code_of
from fsmount.outputs.service import Method
from fsmount.outputs.unary_grpc import Connection, StatusError
from fsmount.sockets import serve_socket

log = logging.getLogger(__name__)

_SERVICE = b"/bazel_output_service.BazelOutputService/"
_MESSAGE_CHARACTERS = 800


async def serve_methods(
    path: Path,
    methods_for: Callable[[int], Mapping[str, Method]],
    on_call: Callable[[], None],
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Answers each caller with the methods that `methods_for` gives for its pid."""

    async def answer(by_path: Mapping[bytes, Method], call: bytes, message: bytes) -> bytes:
        on_call()
        if call not in by_path:
            raise StatusError(code_pb2.UNIMPLEMENTED, f"there is no method {quoted(call)}")
        request_type, handler = by_path[call]
        try:
            return await handler(request_type.FromString(message))
        except Exception as error:
            raise _refusal(request_type.__name__, leaves(error)[0]) from None

    async def serve(stream: trio.SocketStream) -> None:
        # As a number, the credentials are cut short after their first field, which is the pid.
        methods = methods_for(stream.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED))
        by_path = {_SERVICE + name.encode(): method for name, method in methods.items()}
        await Connection(stream, partial(answer, by_path), nursery).run()

    await run_blocking(_make_way, path)
    async with trio.open_nursery() as nursery:
        await serve_socket(path, serve, task_status)


def _refusal(request: str, error: BaseException) -> StatusError:
    code = code_of(error)
    cause = "it is not a valid message" if isinstance(error, DecodeError) else explained(error)
    if code in (code_pb2.INTERNAL, code_pb2.RESOURCE_EXHAUSTED):
        unexpected = None if cause else error
        log.error("%s: %s", request, cause or "internal error", exc_info=unexpected)
    message = printable(str(cause or "internal error; see its log"))
    return StatusError(code, message[:_MESSAGE_CHARACTERS])


def _make_way(path: Path) -> None:
    """Makes the socket's folder, and refuses to replace anything but an unused socket."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (
        suppress(FileNotFoundError, ConnectionRefusedError),
        socket.socket(socket.AF_UNIX) as probe,
    ):
        if not stat.S_ISSOCK(path.lstat().st_mode):
            raise InputError(f"{path} exists, and is not a socket; choose another --output-service")
        probe.setblocking(False)
        with suppress(BlockingIOError, PermissionError):
            probe.connect(os.fspath(path))
        raise CasError(f"{path} is in use; choose another --output-service")
