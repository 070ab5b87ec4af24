"""Writes the daemon's "store" and "forget" messages to the kernel, from another process.

Such a write waits, past any signal, for a page or directory with a request under way. A daemon
killed in it would never answer that request, and so never die. A keeper does this in a thread. For
a mount that has none, this file is run by itself, on a clone of the FUSE device: when the daemon
dies, the kernel fails the reads that it had taken, and this process fails the others.
"""

import _thread
import errno
import mmap
import os
import select
import struct
import sys

_LENGTH = struct.Struct("=I")
_REQUEST = struct.Struct("=IIQ")
_REPLY = struct.Struct("=IiQ")
_IDLE_MS = 1000

# The kernel refuses a read with less room than a write of 256 pages takes, and its header.
LARGEST_REQUEST = 257 * mmap.PAGESIZE


def fail_requests(device: int) -> None:
    """Answers each request as a dead mount would, until the connection ends."""
    while True:
        try:
            _, _, unique = _REQUEST.unpack_from(os.read(device, LARGEST_REQUEST))
        except OSError as error:
            if error.errno == errno.ENOENT:  # That one request was withdrawn.
                continue
            return
        try:
            os.write(device, _REPLY.pack(_REPLY.size, -errno.ENOTCONN, unique))
        except OSError:
            continue  # Some requests take no reply.


def store(device: int, control: int, buffer: int) -> None:
    """Writes each batch that `control` announces, until the daemon has gone."""
    watch = select.poll()
    watch.register(control, select.POLLIN)
    with mmap.mmap(buffer, 0, prot=mmap.PROT_READ) as mapped, memoryview(mapped) as messages:
        try:
            while os.write(control, b"."):
                if not watch.poll(_IDLE_MS):
                    mapped.madvise(mmap.MADV_DONTNEED)
                if not (order := os.read(control, _LENGTH.size)):
                    return
                _write_batch(device, messages, *_LENGTH.unpack(order))
        except OSError:
            return


def _write_batch(device: int, messages: memoryview, total: int) -> None:
    start = 0
    while start < total:
        end = start + _LENGTH.unpack_from(messages, start)[0]
        try:  # noqa: SIM105  This is the hot loop.
            os.write(device, messages[start:end])
        except OSError:
            pass  # The kernel has forgotten that inode.
        start = end


def _fail_requests_once_alone(device: int, control: int) -> None:
    watch = select.poll()
    watch.register(control, select.POLLRDHUP)
    watch.poll()
    fail_requests(device)


def main(device: int, control: int, buffer: int) -> None:
    import signal

    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, signal.SIG_IGN)
    _thread.start_new_thread(_fail_requests_once_alone, (device, control))
    store(device, control, buffer)
    os._exit(0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
