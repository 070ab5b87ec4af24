"""Connects a filesystem to the kernel: by mounting, by a descriptor, or after an earlier daemon."""

import os
import select
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import trio

from cas.errors import CasError
from cas.fetching.ledger import Ledger
from fsmount.daemon.keeping import MOUNT, Keeping
from fsmount.fs import connection
from fsmount.fs.kind import MountKind
from fsmount.fs.pages.channel import clone_of
from fsmount.keeper.link import RESEND
from fsmount.mounts.table import MOUNT_INFO, Mount, find_mount, mount_of_descriptor, visible_mounts

_INIT = "init"


@asynccontextmanager
async def attached(mount: MountKind, keeping: Keeping) -> AsyncIterator[int]:
    """Yields the descriptor from which requests are read. The mount ends with the block."""
    plan, filesystem, constants = mount.plan, mount.filesystem, keeping.ledger.constants
    if keeping.past:
        connection.attach(filesystem, session := _take_over(mount, keeping))
    elif plan.descriptor is not None:
        connection.attach(filesystem, session := plan.descriptor)
    else:
        path, label = mount.attachment()
        session = connection.mount(
            filesystem, path, label, allow_other=plan.allow_other, noexec=plan.noexec
        )
    try:
        if not keeping.past and (mount.journal or plan.descriptor is not None):
            constants[_INIT] = await connection.read_init(session)
            if mount.journal:
                _share_device(session, keeping, resends=connection.can_resend(constants[_INIT]))
        if _INIT in constants:
            connection.replay_init(filesystem, session, constants[_INIT])
        yield session
    finally:
        connection.close(unmount=not keeping.is_kept)
        keeping.end()


def _share_device(session: int, keeping: Keeping, *, resends: bool) -> None:
    """Without resending, a daemon has a device of its own, so that its death fails its requests."""
    try:
        keeping.hold({"resends": resends}, device=os.dup(session) if resends else clone_of(session))
    except OSError:
        return  # A sandbox may have no device to clone, and the mount then has no keeper.


def _take_over(mount: MountKind, keeping: Keeping) -> int:
    device, resends = keeping.files["device"], keeping.values["resends"]
    session = os.dup(device) if resends else clone_of(device)
    keeping.begin(mount)
    if resends:
        os.write(session, RESEND)
    return session


def find_attached(mount: MountKind, ledger: Ledger) -> Mount:
    """Returns the mount as the kernel first listed it. One in another namespace has no device."""
    if not ledger.is_inherited:
        path, descriptor = mount.attachment()[0], mount.plan.descriptor
        found: Mount | None
        if descriptor is not None:
            found = (mount_of_descriptor(descriptor) or Mount(path, "", 0))._replace(
                owner=os.geteuid()
            )
        elif (found := find_mount(path)) is None:
            raise CasError(f"{path} was unmounted while it was being mounted")
        ledger.constants[MOUNT] = str(found.path), found.device, found.owner
    text, device, owner = ledger.constants[MOUNT]
    return Mount(Path(text), device, owner)


async def wait_until_detached(mount: Mount) -> None:
    """Returns once no path leads to the mount, although programs may still be in it."""
    with open(MOUNT_INFO, "rb") as table, select.epoll() as changes:  # noqa: ASYNC230  It is no disk.
        changes.register(table, select.EPOLLIN | select.EPOLLET)
        while any(each.device == mount.device for each in visible_mounts()):
            await trio.lowlevel.wait_readable(changes)
            changes.poll(0)
