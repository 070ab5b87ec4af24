"""Settings of the interpreter and the allocator that suit a daemon with a few busy threads."""

import ctypes
import gc
import sys
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_process() -> None:
    # A worker thread must not keep the event loop from the interpreter for the usual 5 ms.
    sys.setswitchinterval(0.001)
    # A tree is a great many small objects without cycles, which need no frequent search.
    gc.set_threshold(50_000, 20, 100)
    with suppress(AttributeError):  # Only glibc has it.
        mallopt = ctypes.CDLL(None).mallopt
        # With an arena for each thread, each keeps its own peak of buffers for good.
        mallopt(_M_ARENA_MAX, 1)
        # Blocks and batches reuse the heap, as mapping each afresh costs a fault for every page.
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        mallopt(_M_TRIM_THRESHOLD, 16 << 20)


def return_freed_memory() -> None:
    gc.collect()  # Also empties the free lists, whose few objects would each hold on to an arena.
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
