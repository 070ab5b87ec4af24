"""Unmounts from outside the daemon, and waits for it to go."""

import os
import select
from contextlib import ExitStack, suppress
from pathlib import Path

from cas.errors import CasError
from fsmount.daemon.control import ask
from fsmount.daemon.mounts import detach, mount_at
from fsmount.daemon.preflight import AlreadyMountedError, clear_dead_mount

_EXIT_SECONDS = 30.0


def stop(mountpoint: Path, *, lazy: bool, if_dead: bool) -> None:
    if if_dead:
        with suppress(AlreadyMountedError):
            clear_dead_mount(mountpoint)
        return
    found = mount_at(mountpoint)
    with ExitStack() as stack:
        daemon = None
        with suppress(CasError, OSError):  # A daemon in trouble must not prevent an unmount.
            if not lazy and (status := ask(found, {"command": "status"})):
                daemon = os.pidfd_open(status["pid"])
                stack.callback(os.close, daemon)
        detach(found, lazy=lazy)
        if daemon is not None:
            select.select([daemon], [], [], _EXIT_SECONDS)
