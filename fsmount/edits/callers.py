"""What a caller is in the middle of, where the kernel lets us see that."""

import os
import platform
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from cas.util.threads import run_blocking

# The numbers of system calls. Most processors share one table.
_GENERIC = {"56": "openat", "79": "fstatat", "48": "faccessat", "439": "faccessat"}
_X86 = {"257": "openat", "262": "fstatat", "269": "faccessat", "439": "faccessat"}
_CALLS = {"x86_64": _X86, "aarch64": _GENERIC, "riscv64": _GENERIC}.get(platform.machine(), {})
_AT_SYMLINK_NOFOLLOW = 0x100
_LOOKS = 20
_LONGEST_SECONDS = 0.1  # The kernel makes us wait for a process that is starting a program.


async def needs_size(thread: int) -> bool:
    """False if it asks for a file's attributes only on the way to removing or replacing it."""
    with trio.move_on_after(_LONGEST_SECONDS), suppress(OSError, ValueError):
        return await run_blocking(partial(_needs_size, thread), abandon=True)
    return True


def _needs_size(thread: int) -> bool:
    program = os.path.basename(os.readlink(f"/proc/{thread}/exe"))
    if program == "rm":
        return False
    number, *arguments = _system_call(thread)
    match _CALLS.get(number), arguments:
        case "openat", [_, _, flags, *_]:  # Without `open`, no request tells of O_TRUNC in time.
            return not int(flags, 16) & os.O_TRUNC
        # To copy a file to another disk, mv opens it and asks again, in another way.
        case "fstatat", [_, _, _, flags, *_] if program == "mv":
            return int(flags, 16) != _AT_SYMLINK_NOFOLLOW
        case "faccessat", _:
            return False
    return True


def _system_call(thread: int) -> list[str]:
    for _ in range(_LOOKS):
        if (call := Path(f"/proc/{thread}/syscall").read_text().split()) != ["running"]:
            break
        os.sched_yield()
    return call
