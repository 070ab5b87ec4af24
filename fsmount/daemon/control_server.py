"""The daemon's end of the control socket."""

import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from fsmount.daemon.control import Message

Commands = Mapping[str, Callable[[], Message]]

_MAX_REQUEST_BYTES = 64 << 10
_REQUEST_SECONDS = 5.0


async def serve_control(
    path: Path, commands: Commands, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    # Bound under another name: callers delete a socket that refuses them, as this one would
    # until it listens.
    draft = path.with_suffix(".new")
    try:
        with trio.socket.socket(trio.socket.AF_UNIX) as listener:
            await listener.bind(os.fspath(draft))
            listener.listen()
            os.chmod(draft, 0o600)
            os.rename(draft, path)
            task_status.started()
            await trio.serve_listeners(partial(_answer, commands), [trio.SocketListener(listener)])
    finally:
        with suppress(OSError):
            os.unlink(path)


async def _answer(commands: Commands, stream: trio.SocketStream) -> None:
    with trio.move_on_after(_REQUEST_SECONDS), suppress(trio.BrokenResourceError):
        line = b""
        while not line.endswith(b"\n"):
            received = await stream.receive_some()
            line += received
            if not received or len(line) > _MAX_REQUEST_BYTES:
                return
        try:
            command = commands[json.loads(line)["command"]]
        except (ValueError, LookupError, TypeError, RecursionError):
            answer: Message = {"error": "the daemon does not know this request"}
        else:
            answer = command()
        await stream.send_all(json.dumps(answer).encode() + b"\n")
