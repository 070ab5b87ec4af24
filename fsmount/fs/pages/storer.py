"""A process of its own that writes the daemon's "store" and "forget" messages to the kernel.

Such a write waits, past any signal, for a page or directory with a request in task. A daemon
killed in it would never answer that request, and so never die. Here the write is on a clone of the
FUSE device: when the daemon dies, the kernel fails the reads that it had taken, and this process
fails the others. Run with only the standard library.
"""

import errno
import mmap
import os
import select
import signal
import struct
import sys
import threading
from contextlib import suppress

_LENGTH = struct.Struct("=I")
_REQUEST = struct.Struct("=IIQ")
_REPLY = struct.Struct("=IiQ")
_LARGEST_REQUEST = 2 << 20


def _fail_requests_once_alone(device: int, control: int) -> None:
    watch = select.poll()
    watch.register(control, select.POLLRDHUP)
    watch.poll()
    while True:
        try:
            _, _, unique = _REQUEST.unpack_from(os.read(device, _LARGEST_REQUEST))
        except OSError as error:
            if error.errno == errno.ENOENT:  # That one request was withdrawn.
                continue
            return
        with suppress(OSError):  # Some requests take no reply.
            os.write(device, _REPLY.pack(_REPLY.size, -errno.ENOTCONN, unique))


def main(device: int, control: int, buffer: int) -> None:
    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, signal.SIG_IGN)
    threading.Thread(target=_fail_requests_once_alone, args=(device, control), daemon=True).start()
    messages = memoryview(mmap.mmap(buffer, 0, prot=mmap.PROT_READ))
    with suppress(OSError):
        while os.write(control, b".") and (order := os.read(control, _LENGTH.size)):
            start, (total,) = 0, _LENGTH.unpack(order)
            while start < total:
                end = start + _LENGTH.unpack_from(messages, start)[0]
                try:  # noqa: SIM105  This is the hot loop.
                    os.write(device, messages[start:end])
                except OSError:
                    pass  # The kernel has forgotten that inode.
                start = end
    os._exit(0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
