"""Settings of the interpreter and the allocator that suit a daemon with a few busy threads."""

import ctypes
import gc
import mmap
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_WATCH_SECONDS = 1.0
_LEAST_GROWTH = 48 << 20


def tune_process() -> None:
    """Once, and after any fork."""
    # A worker thread must not keep the event loop from the interpreter for the usual 5 ms.
    sys.setswitchinterval(0.001)
    # Modules and trees are a great many small objects that stay, and need no frequent search.
    gc.set_threshold(50_000, 20, 100)
    threading.Thread(target=_collect_on_growth, name="collector", daemon=True).start()
    with suppress(AttributeError):  # Only glibc has it.
        mallopt = ctypes.CDLL(None).mallopt
        # With an arena for each thread, each keeps its own peak of buffers for good.
        mallopt(_M_ARENA_MAX, 1)
        # Blocks and batches reuse the heap, as mapping each afresh costs a fault for every page.
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        mallopt(_M_TRIM_THRESHOLD, 48 << 20)


def start_collecting() -> None:
    """Once the modules are imported. They stay, so no collection need look at them."""
    gc.freeze()
    gc.enable()


def return_freed_memory() -> None:
    gc.collect()  # Also empties the free lists, whose few objects would each hold on to an arena.
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _collect_on_growth() -> None:
    """The collector counts objects, but the traceback of one failure can hold megabytes.

    Each collection waits for growth by a quarter, so together they cost no more than the heap.
    """
    lowest = _anonymous_bytes()
    while True:
        time.sleep(_WATCH_SECONDS)
        used = _anonymous_bytes()
        lowest = min(lowest, used)
        if used - lowest > max(_LEAST_GROWTH, lowest // 4):
            return_freed_memory()
            lowest = _anonymous_bytes()


def _anonymous_bytes() -> int:
    _, resident, shared, *_ = Path("/proc/self/statm").read_bytes().split()
    return (int(resident) - int(shared)) * mmap.PAGESIZE
