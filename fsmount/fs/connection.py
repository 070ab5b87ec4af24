"""Attaches operations to a mount point, and detaches them again."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import trio

from cas.errors import CasError
from cas.util.linux import memory_file
from fsmount.fs.binding import pyfuse3
from fsmount.fs.bursts import in_bursts
from fsmount.fs.filesystem import Filesystem
from fsmount.fs.pages.channel import DEVICE
from fsmount.mounts.preflight import cause_of_refusal

# Every waiting request holds a task, and no request is read while all the tasks are taken.
_MAX_TASKS = 8192
_STDERR = 2


@contextmanager
def attached(
    operations: Filesystem,
    mount_point: Path,
    label: str,
    *,
    allow_other: bool,
    noexec: bool,
) -> Iterator[None]:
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
    try:
        yield
    finally:
        pyfuse3.close(unmount=True)


async def serve_requests(operations: Filesystem, max_inodes: int) -> None:
    """Returns when the filesystem has been unmounted."""
    session = _session_descriptor()
    operations.poller.watch(session)
    trio.lowlevel.add_instrument(operations.poller)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(operations.interrupts.run)
        nursery.start_soon(operations.pages.run, session)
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
