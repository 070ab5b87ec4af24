"""The daemon's side of `storer.py`: batches of messages in shared memory."""

import fcntl
import logging
import mmap
import os
import socket
import struct
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import trio

from cas.errors import CasError
from cas.util.linux import memory_file
from cas.util.threads import run_blocking
from fsmount.fs.busy_polling import BusyPoller

log = logging.getLogger(__name__)

DEVICE = "/dev/fuse"

_STORER = Path(__file__).parents[2] / "keeper/storer.py"
_CLONE_DEVICE = 0x8004E500
_NOTIFY_FORGET_PAGES, _NOTIFY_FORGET_NAME, _NOTIFY_STORE, _NOTIFY_PRUNE = 2, 3, 4, 9
_NOTICE = struct.Struct("=Ii8x")  # The whole length, and the kind.
# The length of all this and the data, the kind, and then inode, offset and size.
_HEADER = struct.Struct("=Ii8xQ8xI4x")
_BUFFER_BYTES = 4 << 20
_MOST_STARTS = 5
_NOTICES_PER_BATCH = 2048
_POLL_SECONDS = 0.01
_NOTIFY_SECONDS = 120.0


def clone_of(session: int) -> int:
    """Opens the same connection anew. What is read from a clone fails once that is closed."""
    with open(DEVICE, "r+b", 0) as clone:
        fcntl.ioctl(clone, _CLONE_DEVICE, struct.pack("=I", session))
        return os.dup(clone.fileno())


class PageChannel:
    """`add` files and then `send` them, while `is_free`."""

    def __init__(self, poller: BusyPoller) -> None:
        self._poller = poller
        self.is_free = False
        self.is_running = False
        self._senders = trio.lowlevel.ParkingLot()
        self._used = 0

    def add(self, inode: int, data: bytes) -> bool:
        """False if the batch is full."""
        start, length = self._used, _HEADER.size + len(data)
        if start + length > _BUFFER_BYTES:
            return False
        _HEADER.pack_into(self._buffer, start, length, _NOTIFY_STORE, inode, len(data))
        self._used += length
        self._buffer[start + _HEADER.size : self._used] = data
        return True

    async def forget_names(
        self, names: Iterable[tuple[int, bytes]], *, gently: bool = False
    ) -> None:
        """Each with its directory. This too waits past any signal, for lookups in there.

        If `gently`, what is below a name stays until a lookup differs (from Linux 6.2).
        """
        await self._notify(
            _NOTIFY_FORGET_NAME,
            [struct.pack("=QII", where, len(n), gently) + n + b"\0" for where, n in names],
        )

    async def forget_attributes(self, inodes: Sequence[int]) -> None:
        await self._notify(_NOTIFY_FORGET_PAGES, [struct.pack("=Qq8x", n, -1) for n in inodes])

    async def forget_pages(self, inodes: Sequence[int]) -> None:
        await self._notify(_NOTIFY_FORGET_PAGES, [struct.pack("=Q16x", each) for each in inodes])

    async def prune(self, inodes: Sequence[int]) -> None:
        """The kernel forgets those that are not in use. Before Linux 6.18, nothing happens."""
        await self._notify(
            _NOTIFY_PRUNE, [struct.pack(f"=I12x{len(inodes)}Q", len(inodes), *inodes)]
        )

    async def _notify(self, kind: int, bodies: list[bytes]) -> None:
        with trio.move_on_after(_NOTIFY_SECONDS):
            while bodies:
                if not self.is_free:
                    await trio.sleep(_POLL_SECONDS)
                    continue
                batch = b"".join(
                    _NOTICE.pack(_NOTICE.size + len(body), kind) + body
                    for body in bodies[:_NOTICES_PER_BATCH]
                )
                self._buffer[: len(batch)], self._used = batch, len(batch)
                self.send()
                await self._senders.park()
                bodies = bodies[_NOTICES_PER_BATCH:] if self.is_running else bodies
            return
        raise CasError("the kernel could not be told of the change; mount it again")

    def send(self) -> None:
        """Does not wait. The storer is quicker than a reader, who can start on the first file."""
        used, self._used = self._used, 0
        if used:
            self.is_free = False
            with suppress(OSError):  # It has gone, which `_run_storer` is about to see.
                self._control.send(struct.pack("=I", used))
                self._poller.expect_more()

    def has_become_free(self) -> bool:
        """As `is_free`, without waiting for the event loop to turn."""
        if self.is_running and not self.is_free:
            self._hear_storer()
        return self.is_free

    def _hear_storer(self) -> bool:
        """False once it has gone."""
        try:
            if not self._control.recv(1, socket.MSG_DONTWAIT):
                return False
        except OSError as error:
            return isinstance(error, BlockingIOError)
        self.is_free = self.is_running = True
        self._senders.unpark_all()
        return True

    async def run(self, session: int) -> None:
        """Keeps a storer of its own running, for a mount that has no keeper."""
        started: list[subprocess.Popen[bytes]] = []

        def start(control: int, buffer: int) -> None:
            started.append(_start_storer(session, control, buffer))

        for _ in range(_MOST_STARTS):
            try:
                await self.run_with(start)
            except OSError as error:
                log.warning("scans will be slower than they could be: %s", error)
                return
            # Not when we are stopping: it may be waiting for a request that only our end ends.
            status = await run_blocking(started.pop().wait, abandon=True)
            log.warning("the page storer ended with %d", status)

    async def run_with(self, start: Callable[[int, int], None]) -> None:
        """Returns once the storer has gone. `start` may block, and gives it its two descriptors."""
        with ExitStack() as exits:
            self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            exits.enter_context(self._control)
            with theirs, memory_file("pages") as file:
                file.truncate(_BUFFER_BYTES)
                self._buffer = exits.enter_context(mmap.mmap(file.fileno(), 0))
                await run_blocking(start, theirs.fileno(), file.fileno())
            self._poller.watch(self._control.fileno())
            try:
                while self._hear_storer():
                    await trio.lowlevel.wait_readable(self._control)
            finally:
                self._poller.forget(self._control.fileno())
                self.is_free = self.is_running = False
                self._senders.unpark_all()


def _start_storer(session: int, control: int, buffer: int) -> subprocess.Popen[bytes]:
    with open(clone_of(session), "rb", 0) as clone, _STORER.open("rb") as program:
        shared = clone.fileno(), control, buffer
        # Neither its name nor its group is the daemon's, so what kills that spares this.
        return subprocess.Popen(
            [os.path.realpath(sys.executable), "-I", "-S", "-", *map(str, shared)],
            stdin=program,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=shared,
            cwd="/",
            start_new_session=True,
        )
