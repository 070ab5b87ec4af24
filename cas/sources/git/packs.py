"""Takes small blobs straight from a pack that git has just indexed.

That is over twice as quick as `git cat-file`, which is left the deltas, the large blobs and
whatever does not parse. Nothing here is trusted: the engine checks each blob against its id.
"""

import os
import struct
from collections.abc import AsyncGenerator, Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from zlib_ng import zlib_ng

from cas.cache.blocks import BLOCK_BYTES
from cas.util.compression import ZlibError
from cas.util.threads import run_blocking

_INDEX_VERSION_2 = b"\xfftOc\0\0\0\2"
_COUNT_AT, _IDS_AT = 1028, 1032
_CRC_BYTES = 4
_LARGEST_PACK = 1 << 31  # The offsets of a larger one are in another table.
_BLOB = 3
_READ_BYTES = 1 << 20
_GROUP_BYTES = 512 << 10  # Inflated on the event loop: threads would swap for every blob.


class _Entry(NamedTuple):
    """An object's raw id, and where it is in the pack."""

    id: bytes
    start: int
    end: int


async def small_blobs(repository: Path, id_bytes: int) -> AsyncGenerator[dict[bytes, bytes], None]:
    """Unchecked contents by raw id, a group at a time."""
    for pack, run in await run_blocking(partial(_runs_in, repository, id_bytes)):
        data = memoryview(await run_blocking(partial(_read, pack, run[0].start, run[-1].end)))
        base, group, size = run[0].start, {}, 0
        for raw_id, start, end in run:
            if (content := _inflate(data[start - base : end - base])) is not None:
                group[raw_id] = content
                size += len(content)
            if size >= _GROUP_BYTES:
                yield group
                group, size = {}, 0
        yield group


def _runs_in(repository: Path, id_bytes: int) -> list[tuple[Path, list[_Entry]]]:
    """Entries that lie close enough together for one read."""
    runs: list[tuple[Path, list[_Entry]]] = []
    with suppress(OSError, struct.error):
        for pack in repository.glob("objects/pack/pack-*.pack"):
            run: list[_Entry] = []
            for entry in _entries(pack, id_bytes):
                if entry.end - entry.start <= _READ_BYTES:
                    if not run or entry.end - run[0].start > _READ_BYTES:
                        runs.append((pack, run := []))
                    run.append(entry)
    return runs


def _entries(pack: Path, id_bytes: int) -> Iterator[_Entry]:
    index, size = pack.with_suffix(".idx").read_bytes(), pack.stat().st_size
    if not index.startswith(_INDEX_VERSION_2) or size >= _LARGEST_PACK:
        return
    [count] = struct.unpack_from(">I", index, _COUNT_AT)
    offsets = struct.unpack_from(f">{count}I", index, _IDS_AT + count * (id_bytes + _CRC_BYTES))
    places = sorted(zip(offsets, range(_IDS_AT, len(index), id_bytes), strict=False))
    for (start, at), (end, _) in pairwise([*places, (size - id_bytes, 0)]):
        yield _Entry(index[at : at + id_bytes], start, end)


def _read(path: Path, start: int, end: int) -> bytes:
    with suppress(OSError), path.open("rb", 0) as file:
        return os.pread(file.fileno(), max(0, end - start), start)
    return b""


def _inflate(packed: memoryview) -> bytes | None:
    """None unless it is a whole blob of at most one block."""
    try:
        byte = packed[0]
        kind, size, used = byte >> 4 & 7, byte & 15, 1
        while byte & 128 and size <= BLOCK_BYTES:
            byte = packed[used]
            size |= (byte & 127) << 7 * used - 3
            used += 1
        if kind != _BLOB or size > BLOCK_BYTES:
            return None
        content = zlib_ng.decompressobj().decompress(packed[used:], size + 1)
    except (IndexError, ZlibError):
        return None
    return content if len(content) == size else None
