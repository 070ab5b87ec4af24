"""The daemon's side of `storer.py`: batches of messages in shared memory."""

import fcntl
import logging
import mmap
import os
import socket
import struct
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import trio

from cas.fetching.threads import run_blocking
from fsmount.fs.eagerness import StayAwake

log = logging.getLogger(__name__)

DEVICE = "/dev/fuse"

_CLONE_DEVICE = 0x8004E500
_NOTIFY_STORE = 4
# The length of all this and the data, the kind, and then inode, offset and size.
_HEADER = struct.Struct("=Ii8xQ8xI4x")
_BUFFER_BYTES = 4 << 20


class PageChannel:
    """`add` files and then `send` them, while `is_free`."""

    def __init__(self, awake: StayAwake) -> None:
        self._awake = awake
        self.is_free = False
        self._is_wanted = trio.Event()
        self._senders = trio.lowlevel.ParkingLot()
        self._used = 0

    def want(self) -> None:
        """The process starts only once there is a scan."""
        self._is_wanted.set()

    def add(self, inode: int, data: bytes) -> bool:
        """False if the batch is full."""
        start, length = self._used, _HEADER.size + len(data)
        if start + length > _BUFFER_BYTES:
            return False
        _HEADER.pack_into(self._buffer, start, length, _NOTIFY_STORE, inode, len(data))
        self._used += length
        self._buffer[start + _HEADER.size : self._used] = data
        return True

    async def send(self) -> None:
        """Returns when the kernel has the pages, or the process has gone."""
        used, self._used = self._used, 0
        if used:
            self.is_free = False
            with suppress(OSError):
                self._control.send(struct.pack("=I", used))
                self._awake.expect_more()
                await self._senders.park()

    async def run(self, session: int) -> None:
        await self._is_wanted.wait()
        with ExitStack() as exits:
            try:
                process = await run_blocking(lambda: self._start(session, exits))
            except OSError as error:
                log.warning("scans will be slower than they could be: %s", error)
                return
            self._awake.watch(self._control.fileno())
            try:
                while True:
                    await trio.lowlevel.wait_readable(self._control)
                    if not self._control.recv(1):
                        break
                    self.is_free = True
                    self._senders.unpark_all()
            except OSError:
                pass
            finally:
                self._awake.forget(self._control.fileno())
                self.is_free = False
                self._senders.unpark_all()
                self._control.close()
                with trio.CancelScope(shield=True):
                    await run_blocking(process.wait)
            log.warning("scans will be slower: the page storer ended with %d", process.returncode)

    def _start(self, session: int, exits: ExitStack) -> subprocess.Popen[bytes]:
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with (
            theirs,
            open(DEVICE, "r+b", 0) as clone,
            open(os.memfd_create("pages"), "r+b") as file,
        ):
            fcntl.ioctl(clone, _CLONE_DEVICE, struct.pack("=I", session))
            file.truncate(_BUFFER_BYTES)
            self._buffer = exits.enter_context(mmap.mmap(file.fileno(), 0))
            shared = (clone.fileno(), theirs.fileno(), file.fileno())
            # Neither its name nor its group is the daemon's, so what kills that spares this.
            return subprocess.Popen(
                [os.path.realpath(sys.executable), "-I", "-S", "-", *map(str, shared)],
                stdin=exits.enter_context(Path(__file__).with_name("storer.py").open("rb")),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=shared,
                cwd="/",
                start_new_session=True,
            )
