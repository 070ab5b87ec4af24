"""Finds a mount's daemon and asks it a question: lines of JSON, on a Unix socket."""

import json
import os
import socket
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from cas.errors import CasError
from fsmount.mounts.table import Mount

Message = dict[str, Any]

_ANSWER_SECONDS = 5.0
_MOST_DAEMONS = 8
_RESTARTING = ".restarting"  # A keeper has a file of this suffix while it starts a daemon.
_LONGEST_FOLDER = 80  # A socket's whole path has to fit in 107 bytes.


def _folders(uid: int) -> list[Path]:
    """Callers try them all, since sudo, cron and ssh each set the environment differently."""
    folders = [Path(f"/run/user/{uid}/fsmount"), Path(f"/tmp/fsmount-{uid}")]
    if uid == 0:
        folders.insert(0, Path("/run/fsmount"))
    runtime = os.environ.get("XDG_RUNTIME_DIR", "")
    if runtime.startswith("/") and len(os.fsencode(runtime)) + len("/fsmount") <= _LONGEST_FOLDER:
        folders.insert(0, Path(runtime, "fsmount"))
    return folders


def _is_private(folder: Path, uid: int) -> bool:
    try:
        status = folder.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(status.st_mode) and status.st_uid == uid and not status.st_mode & 0o077


def new_socket_path(mount: Mount) -> Path:
    for folder in _folders(mount.owner):
        with suppress(OSError):
            folder.mkdir(mode=0o700)
        if _is_private(folder, mount.owner):
            # The kernel reuses device numbers at once, so the pid tells two daemons apart.
            return folder / f"{mount.device}-{os.getpid()}.sock"
    raise CasError("there is no private folder for the control socket; set XDG_RUNTIME_DIR")


def ask(
    mount: Mount, request: Message, on_progress: Callable[[Message], None] = lambda _: None
) -> Message | None:
    """Returns the daemon's answer, or None if no daemon can be reached."""
    for folder in _folders(mount.owner):
        for path in (
            folder.glob(f"{mount.device}-*.sock") if _is_private(folder, mount.owner) else ()
        ):
            try:
                return _exchange_with_any_daemon(path, request, on_progress)
            except ConnectionRefusedError:
                with suppress(OSError):
                    path.unlink()  # Left by a daemon that was killed.
            except TimeoutError:
                raise CasError(f"the daemon of {mount.path} does not answer") from None
            except (OSError, ValueError):
                continue
    return None


def _exchange_with_any_daemon(
    path: Path, request: Message, on_progress: Callable[[Message], None]
) -> Message:
    """Asks again if the daemon ends meanwhile. A keeper holds the socket for the next one."""
    for _ in range(_MOST_DAEMONS - 1):
        with suppress(ConnectionResetError, BrokenPipeError):
            return exchange(path, request, on_progress)
    return exchange(path, request, on_progress)


def exchange(path: Path, request: Message, on_progress: Callable[[Message], None]) -> Message:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_ANSWER_SECONDS)
        connection.connect(os.fspath(path))
        connection.sendall(json.dumps(request).encode() + b"\n")
        for line in _lines(connection, path):
            if "progress" not in (message := dict(json.loads(line))):
                return message
            on_progress(message["progress"])
    raise ConnectionResetError


def _lines(connection: socket.socket, path: Path) -> Iterator[bytes]:
    pieces, was_restarting = list[bytes](), False
    while True:
        try:
            received = connection.recv(1 << 16)
        except TimeoutError:
            is_restarting = os.path.exists(f"{path}{_RESTARTING}")
            if not (is_restarting or was_restarting):
                raise
            was_restarting = is_restarting
            continue
        if not received:
            return
        *ends, rest = received.split(b"\n")
        for end in ends:
            yield b"".join([*pieces, end])
            pieces.clear()
        pieces.append(rest)
