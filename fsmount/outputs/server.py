"""The gRPC socket. Its threads hand each call to the event loop, which owns the trees."""

import logging
import os
import socket
import stat
from collections.abc import AsyncIterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from urllib.parse import quote

import cas.clients.reapi.channel  # noqa: F401  # isort: skip  # It configures gRPC, so it is first.

import grpc
import trio
from google.protobuf.message import DecodeError
from google.rpc import code_pb2

from cas.errors import CasError, InputError, UnavailableError, explained, leaves
from cas.util.text import printable
from cas.util.threads import run_blocking
from fsmount.outputs.errors import code_of
from fsmount.outputs.service import Method

log = logging.getLogger(__name__)

_SERVICE = "bazel_output_service.BazelOutputService"
_CODES = {code.value[0]: code for code in grpc.StatusCode}
_THREADS = 64  # Further calls wait for one.
_OPTIONS = (("grpc.max_receive_message_length", 256 << 20),)  # A sweep of two million paths.
_MESSAGE_CHARACTERS = 800

_Reply = SimpleQueue[bytes | BaseException]


class _Calls:
    """Runs each call as a task of `nursery`."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery: trio.Nursery | None = nursery
        self._token = trio.lowlevel.current_trio_token()

    def close(self) -> None:
        self._nursery = None

    def answer(self, method: Method, data: bytes, context: grpc.ServicerContext) -> bytes:
        reply = _Reply()
        self._token.run_sync_soon(self._start, method, data, reply)
        if not isinstance(result := reply.get(), bytes):
            context.abort(*_refusal(method, result))
        return result

    def _start(self, method: Method, data: bytes, reply: _Reply) -> None:
        if self._nursery:
            self._nursery.start_soon(self._run, method, data, reply)
        else:
            reply.put(UnavailableError("it is being unmounted"))

    async def _run(self, method: Method, data: bytes, reply: _Reply) -> None:
        request_type, handler = method
        try:
            reply.put(await handler(request_type.FromString(data)))
        except Exception as error:
            reply.put(leaves(error)[0])
        except BaseException:
            reply.put(UnavailableError("it is being unmounted"))
            raise


def _refusal(method: Method, error: BaseException) -> tuple[grpc.StatusCode, str]:
    code = code_of(error)
    cause = "it is not a valid message" if isinstance(error, DecodeError) else explained(error)
    if code in (code_pb2.INTERNAL, code_pb2.RESOURCE_EXHAUSTED):
        unexpected = None if cause else error
        log.error("%s: %s", method[0].__name__, cause or "internal error", exc_info=unexpected)
    message = printable(f"fsmount: {cause or 'internal error; see its log'}")
    return _CODES[code], message[:_MESSAGE_CHARACTERS]


@asynccontextmanager
async def listening(path: Path, methods: Mapping[str, Method]) -> AsyncIterator[None]:
    async with trio.open_nursery() as nursery:
        calls, threads = _Calls(nursery), ThreadPoolExecutor(_THREADS)
        handlers: dict[str, grpc.RpcMethodHandler[bytes, bytes]] = {
            name: grpc.unary_unary_rpc_method_handler(partial(calls.answer, method))
            for name, method in methods.items()
        }
        service = grpc.method_handlers_generic_handler(_SERVICE, handlers)
        server = grpc.server(threads, [service], options=_OPTIONS)
        try:
            await run_blocking(partial(_bind, server, path))
            yield
        finally:
            calls.close()
            nursery.cancel_scope.cancel()
            with trio.CancelScope(shield=True):
                await run_blocking(lambda: server.stop(None).wait())
                await run_blocking(partial(threads.shutdown, cancel_futures=True))


def _bind(server: grpc.Server, path: Path) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    _check_free(path)
    before = os.umask(0o077)  # Nobody else may connect, not even before the chmod.
    try:
        server.add_insecure_port(f"unix:{quote(os.fsencode(path))}")
    except RuntimeError:
        raise CasError(
            f"cannot listen on {path}; choose a directory that you may write to"
        ) from None
    finally:
        os.umask(before)
    path.chmod(0o600)
    server.start()


def _check_free(path: Path) -> None:
    """gRPC would take the name from a daemon that is running."""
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
