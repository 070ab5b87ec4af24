"""The daemon's end of the control socket."""

import json
import logging
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path

import trio

from cas.errors import explained, leaves
from fsmount.mounts.control import Message
from fsmount.sockets import serve_listener, serve_socket
from fsmount.workspace.prefetch_and_pin import Progress

log = logging.getLogger(__name__)

Answer = Callable[[Message, Progress], Awaitable[Message]]

_MAX_REQUEST_BYTES = 96 << 20  # The largest profile, in base64.
_REQUEST_SECONDS = 5.0
_PROGRESS_SECONDS = 0.2


async def serve_control(
    path: Path, answer: Answer, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    await serve_socket(path, partial(_serve_caller, answer), task_status)


async def serve_control_on(listener: socket.socket, answer: Answer) -> None:
    await serve_listener(listener, partial(_serve_caller, answer))


async def _serve_caller(answer: Answer, stream: trio.SocketStream) -> None:
    request, progress, reply = await _receive(stream), Progress(), Message()
    if request is None:
        return
    done = trio.Event()

    async def work() -> None:
        try:
            reply.update(await answer(request, progress))
        except Exception as error:
            cause = leaves(error)[0]
            if explained(cause) is None:
                log.exception("a command failed")
            reply["error"] = str(explained(cause) or repr(cause))
        done.set()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(work)
        # These also show that the daemon is alive, and that the caller still wants the work.
        with suppress(trio.BrokenResourceError):
            while not done.is_set():
                with trio.move_on_after(_PROGRESS_SECONDS):
                    await done.wait()
                if not done.is_set():
                    await _send(stream, {"progress": asdict(progress)})
            await _send(stream, reply)
        nursery.cancel_scope.cancel()


async def _receive(stream: trio.SocketStream) -> Message | None:
    line = bytearray()
    with trio.move_on_after(_REQUEST_SECONDS), suppress(trio.BrokenResourceError):
        while len(line) <= _MAX_REQUEST_BYTES and (received := await stream.receive_some()):
            line += received
            if line.endswith(b"\n"):
                try:
                    return dict(json.loads(line))
                except (ValueError, TypeError, RecursionError):
                    return {}
    return None


async def _send(stream: trio.SocketStream, message: Message) -> None:
    await stream.send_all(json.dumps(message).encode() + b"\n")
