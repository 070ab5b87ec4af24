"""A program that makes one call through libc, which unlike Python does not repeat it.

Arguments: the call, a signal's number, what to do about that signal, and which threads call.
It prints the result of each call, or its errno.
"""

import ctypes
import errno
import os
import resource
import signal
import sys
import threading

libc = ctypes.CDLL(None, use_errno=True)


def call(kind, suffix):
    buffer = ctypes.create_string_buffer(4096)
    if kind == "lookup":
        result = libc.access(f"directory{suffix}/inner".encode(), os.F_OK)
    elif kind == "readdir":
        result = min(libc.getdents64(os.open(f"directory{suffix}", os.O_RDONLY), buffer, 4096), 0)
    elif kind == "write":
        result = min(libc.write(os.open(f"file{suffix}", os.O_WRONLY), b"x", 1), 0)
    elif kind == "truncate":
        result = libc.truncate(f"file{suffix}".encode(), ctypes.c_long(1))
    elif kind == "rmdir":
        result = libc.rmdir(f"directory{suffix}".encode())
    else:
        result = libc.read(os.open(f"file{suffix}", os.O_RDONLY), buffer, 4096)
    said = errno.errorcode[ctypes.get_errno()] if result < 0 else buffer.raw[:result].decode()
    os.write(1, f"{suffix}:{said or 'ok'}\n".encode())


def main(kind, number, action, threads):
    number = int(number)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if action in ("restart", "handle"):
        signal.signal(number, lambda *_: None)
        signal.siginterrupt(number, action == "handle")
    elif action == "ignore":
        signal.signal(number, signal.SIG_IGN)
    elif action == "block":
        signal.pthread_sigmask(signal.SIG_BLOCK, [number])
    elif number not in (signal.SIGKILL, signal.SIGSTOP):
        signal.signal(number, signal.SIG_DFL)
    if threads != "main":
        threading.Thread(target=call, args=(kind, "worker")).start()
    if threads != "worker":
        call(kind, "main")


if __name__ == "__main__":
    main(*sys.argv[1:])
