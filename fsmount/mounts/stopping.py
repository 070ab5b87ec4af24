"""Unmounts from outside the daemon, and waits for it to go."""

import os
import select
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path

from cas.errors import CasError
from cas.util.linux import pidfd_open, pidfd_send_signal
from fsmount.mounts.control import ask
from fsmount.mounts.preflight import AlreadyMountedError, clear_dead_mount
from fsmount.mounts.table import BusyError, Mount, detach, mount_at

_EXIT_SECONDS = 30.0
_HISTORY_SECONDS = 5.0
_POLL_SECONDS = 0.05
_MOST_USERS = 5


def stop(mountpoint: Path, *, lazy: bool, if_dead: bool) -> None:
    if if_dead:
        with suppress(AlreadyMountedError):
            clear_dead_mount(mountpoint)
        return
    found = mount_at(mountpoint)
    with ExitStack() as stack:
        daemon, wait_seconds = None, 0.0
        with suppress(CasError, OSError):  # A daemon in trouble must not prevent an unmount.
            if not lazy and (status := ask(found, {"command": "status"})):
                daemon = pidfd_open(status["pid"])
                stack.callback(os.close, daemon)
                # The git that adds a clone's history looks for objects in the mount.
                if status.get("history") not in (None, "complete"):
                    wait_seconds = _HISTORY_SECONDS
        _detach_once_free(found, wait_seconds, lazy=lazy)
        if daemon is not None and not select.select([daemon], [], [], _EXIT_SECONDS)[0]:
            _warn_of_copy(found)


def terminate(mount: Mount, *, only_restarted: bool = False) -> None:
    """Sends SIGTERM to whichever daemon now serves the mount, and waits for it to go."""
    status = ask(mount, {"command": "status"})
    if status and (status.get("restarts") or not only_restarted):
        with suppress(ProcessLookupError), ExitStack() as stack:
            stack.callback(os.close, daemon := pidfd_open(status["pid"]))
            pidfd_send_signal(daemon, signal.SIGTERM)
            select.select([daemon], [], [], _EXIT_SECONDS)


def _warn_of_copy(mount: Mount) -> None:
    import logging  # Slow to import, and an unmount is otherwise quick.

    from fsmount.logs import log_to_terminal

    log_to_terminal()
    cause = "a bind mount, a container or a sandbox may hold a copy of the mount"
    logging.getLogger(__name__).warning("the daemon of %s still runs; %s", mount.path, cause)


def _detach_once_free(mount: Mount, seconds: float, *, lazy: bool) -> None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(BusyError):
            return detach(mount, lazy=lazy)
        time.sleep(_POLL_SECONDS)
    try:
        return detach(mount, lazy=lazy)
    except BusyError as error:
        users = ", ".join(islice(_users_of(mount.path), _MOST_USERS))
        remedy = "close what is open in it, or add --lazy"
        raise BusyError(f"{error}{' by ' * bool(users)}{users}; {remedy}") from None


def _users_of(path: Path) -> Iterator[str]:
    """Names the processes that we can see in a mount, without touching the mount."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            for link in (process / "cwd", process / "exe", *(process / "fd").iterdir()):
                with suppress(OSError):
                    if int(process.name) != os.getpid() and link.readlink().is_relative_to(path):
                        name = os.fsdecode((process / "comm").read_bytes().strip())
                        yield f"{name} (pid {process.name})"
                        break
