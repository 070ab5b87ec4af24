"""What a caller is in the middle of, where the kernel lets us see that."""

import os
import platform
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from cas.util.threads import run_blocking

_OPENAT = {"x86_64": "257", "aarch64": "56", "riscv64": "56"}.get(platform.machine())
_LOOKS = 20
_LONGEST_SECONDS = 0.1  # The kernel makes us wait for a process that is starting a program.


async def is_overwriting(thread: int) -> bool:
    """Whether it is opening a file with O_TRUNC. Without `open`, no request says so in time."""
    with trio.move_on_after(_LONGEST_SECONDS), suppress(OSError, ValueError):
        call = await run_blocking(partial(_system_call, thread), abandon=True)
        number, _directory, _path, flags, *_ = call
        return number == _OPENAT and bool(int(flags, 16) & os.O_TRUNC)
    return False


def _system_call(thread: int) -> list[str]:
    for _ in range(_LOOKS):
        if (call := Path(f"/proc/{thread}/syscall").read_text().split()) != ["running"]:
            break
        os.sched_yield()
    return call
