"""Holes: the pages of a file that have only zeros, and so need no room on a disk."""

import os
from collections.abc import Iterator
from itertools import groupby

PAGE_BYTES = 4096

_EMPTY_PAGE = bytes(PAGE_BYTES)


def runs_in(chunk: bytes) -> Iterator[tuple[bool, int, int]]:
    """Cuts a chunk into holes and data. Yields whether each is a hole, its start and its end."""
    start = 0
    pages = (chunk.startswith(_EMPTY_PAGE, at) for at in range(0, len(chunk), PAGE_BYTES))
    for is_hole, run in groupby(pages):
        end = min(start + PAGE_BYTES * len(list(run)), len(chunk))
        yield is_hole, start, end
        start = end


def append_with_holes(descriptor: int, chunk: bytes, offset: int) -> None:
    """Adds a chunk to a file that ends at `offset`, without writing its holes."""
    for is_hole, start, end in runs_in(chunk):
        if is_hole and end == len(chunk):
            os.ftruncate(descriptor, offset + end)
        while start < end and not is_hole:
            start += os.pwrite(descriptor, memoryview(chunk)[start:end], offset + start)
