"""Serves on a Unix socket that only its owner can use."""

import os
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

import trio

from cas.errors import CasError
from cas.util.threads import run_blocking


async def serve_socket(
    path: Path,
    serve_caller: Callable[[trio.SocketStream], Awaitable[None]],
    task_status: trio.TaskStatus[None],
) -> None:
    """Replaces whatever is at `path`, and removes the socket at the end."""
    with await listen_at(path) as listener:
        try:
            task_status.started()
            await serve_listener(listener, serve_caller)
        finally:
            with trio.CancelScope(shield=True), suppress(OSError):
                await run_blocking(path.unlink)


async def listen_at(path: Path) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        await run_blocking(_listen, listener, path)
    except OSError as error:
        listener.close()
        raise CasError(f"cannot listen on {path}: {error.strerror or error}") from None
    return listener


async def serve_listener(
    listener: socket.socket, serve_caller: Callable[[trio.SocketStream], Awaitable[None]]
) -> None:
    listeners = [trio.SocketListener(trio.socket.from_stdlib_socket(listener))]
    await trio.serve_listeners(serve_caller, listeners)


def _listen(listener: socket.socket, path: Path) -> None:
    """Binds under another name, since callers delete a socket that does not listen yet."""
    folder = os.open(path.parent, os.O_PATH)  # Its own path may be too long for a socket's.
    try:
        path.unlink(missing_ok=True)
        draft = Path(f"/proc/self/fd/{folder}/.{os.urandom(6).hex()}.draft")
        listener.bind(os.fspath(draft))
        draft.chmod(0o600)
        listener.listen()
        draft.rename(path)
    finally:
        os.close(folder)
