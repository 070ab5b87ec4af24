"""Attaches operations to a mount point, and detaches them again."""

import os
import re
import select
import struct
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import trio

from cas.errors import CasError
from cas.util.linux import memory_file
from fsmount.fs.binding import pyfuse3
from fsmount.fs.bursts import in_bursts
from fsmount.fs.filesystem import Filesystem
from fsmount.fs.pages.channel import DEVICE
from fsmount.keeper.storer import LARGEST_REQUEST
from fsmount.mounts.preflight import cause_of_refusal

# Every waiting request holds a task, and no request is read while all the tasks are taken.
_MAX_TASKS = 8192
_STDERR = 2
_INIT = struct.Struct("=4xI32x12xII")  # Its opcode, and its two words of flags.
_INIT_OPCODE, _HAS_SECOND_WORD, _HAS_RESEND = 26, 1 << 30, 1 << 7
_INIT_SECONDS = 10.0
_NO_RESEND = "FSMOUNT_NO_RESEND"


def mount(
    operations: Filesystem,
    mount_point: Path,
    label: str,
    *,
    allow_other: bool,
    noexec: bool,
) -> int:
    """Mounts, and returns the descriptor from which requests are read."""
    options = {"nosuid", "nodev", "default_permissions", "subtype=fsmount"}
    if not operations.is_writable:
        options.add("ro")  # Without `open`, nothing else would refuse a writer.
    options.add("fsname=" + re.sub(r"[^\w.:/@+=~-]", "_", label, flags=re.ASCII)[:200])
    if allow_other:
        options.add("allow_other")
    if noexec:
        options.add("noexec")
    with _captured_stderr() as captured:
        try:
            pyfuse3.init(operations, str(mount_point), options)
        except RuntimeError:
            said = "; ".join(os.pread(captured, 4096, 0).decode(errors="replace").splitlines())
            cause = cause_of_refusal(mount_point, said)
            raise CasError(f"cannot mount on {mount_point}: {cause}") from None
    return _session_descriptor()


def attach(operations: Filesystem, session: int) -> None:
    """Takes over a descriptor whose mount is there already."""
    pyfuse3.init(operations, f"/dev/fd/{session}", set())


def close(*, unmount: bool) -> None:
    pyfuse3.close(unmount=unmount)


async def read_init(session: int) -> bytes:
    """Takes the kernel's first request, which it sends only once."""
    watch = select.poll()
    watch.register(session, select.POLLIN)
    if not watch.poll(0):
        with trio.move_on_after(_INIT_SECONDS):
            await trio.lowlevel.wait_readable(session)
    with suppress(OSError):
        request = os.read(session, LARGEST_REQUEST) if watch.poll(0) else b""
        if _INIT.unpack_from(request.ljust(_INIT.size, b"\0"))[0] == _INIT_OPCODE:
            return request
    raise CasError("the descriptor is not that of a new FUSE mount, which nobody has served yet")


def can_resend(init: bytes) -> bool:
    """Whether the kernel can ask again what a dead daemon left unanswered, as from Linux 6.9."""
    _, first, second = _INIT.unpack_from(init.ljust(_INIT.size, b"\0"))
    return bool(first & _HAS_SECOND_WORD and second & _HAS_RESEND and not os.getenv(_NO_RESEND))


def replay_init(operations: Filesystem, session: int, init: bytes) -> None:
    """Has libfuse read INIT from a pipe, which gives way to the device before it answers.

    It fails every request until it has seen one. The kernel ignores a second answer.
    """
    device, (reading, writing) = os.dup(session), os.pipe()
    os.write(writing, init)
    os.dup2(reading, session, inheritable=False)
    for each in reading, writing:
        os.close(each)

    def restore() -> None:
        os.dup2(device, session, inheritable=False)
        os.close(device)

    operations.on_init = restore


async def serve_requests(
    operations: Filesystem, session: int, max_inodes: int, store: Callable[[], Awaitable[None]]
) -> None:
    """Returns when the filesystem has been unmounted. `store` runs its page channel."""
    operations.poller.watch(session)
    trio.lowlevel.add_instrument(operations.poller)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(operations.interrupts.run)
        nursery.start_soon(store)
        nursery.start_soon(operations.pruner.run, operations.inodes, max_inodes)
        with in_bursts(session, operations.poller) if operations.is_writable else nullcontext():
            await pyfuse3.main(min_tasks=2, max_tasks=_MAX_TASKS)
        nursery.cancel_scope.cancel()


def _session_descriptor() -> int:
    """pyfuse3 does not tell it. Following the links could lead into our own mount."""
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if os.readlink(link) == DEVICE:
                return int(link.name)
    raise CasError(f"{DEVICE} is not among the daemon's open files")


@contextmanager
def _captured_stderr() -> Iterator[int]:
    """libfuse and fusermount3 say why they failed only there."""
    with memory_file("stderr") as captured:
        saved = os.dup(_STDERR)
        os.dup2(captured.fileno(), _STDERR)
        try:
            yield captured.fileno()
        finally:
            os.dup2(saved, _STDERR)
            os.close(saved)
