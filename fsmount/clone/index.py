"""Tells a new index that the work tree is clean, so that git need look at none of it.

The two extensions are described in gitformat-index(5). No git command writes them unseen. What git
finds wrong in the second costs it only a listing of the directories concerned.
"""

import hashlib
import os
import stat
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from cas.util.durable import write_whole
from fsmount.clone.index_stats import IndexStats
from fsmount.clone.listing import Item

FIRST_TOKEN = b"new"

_NO_STAT = bytes(36)
_FLAGS_OF_STATUS = 6  # Show untracked directories, and hide empty ones.


def complete(
    directory: Path,
    hash_name: str,
    work_tree: Path,
    items: Sequence[Item],
    converted: Mapping[bytes, bytes],
    excludes: Path,
    stats: IndexStats | None,
) -> None:
    """`converted` has the text of each .gitignore that git will not know by its id. Blocks."""
    index = directory / "index"
    size = hashlib.new(hash_name).digest_size
    dirty = _bitmap([])
    monitor = struct.pack(">I", 2) + FIRST_TOKEN + b"\0" + struct.pack(">I", len(dirty)) + dirty
    ignores = {
        item.path.rpartition(b"/")[0]: _rules_id(converted[item.path], hash_name)
        if item.path in converted
        else bytes.fromhex(item.id)
        for item in items
        if item.is_file_named(b".gitignore")
    }
    place = os.fsencode(f"Location {work_tree}, system {os.uname().sysname}\0")
    untracked = [_number(len(place)), place, _NO_STAT * 2, struct.pack(">I", _FLAGS_OF_STATUS)]
    for path in (directory / "info/exclude", excludes):
        is_there = os.path.isfile(path) and os.access(path, os.R_OK)
        untracked.append(_rules_id(path.read_bytes(), hash_name) if is_there else bytes(size))
    untracked += [b".gitignore\0", *_directories(items, ignores), b"\0"]
    data = bytearray(index.read_bytes()[:-size])
    if stats:
        stats.fill(data)
    for signature, body in ((b"UNTR", b"".join(untracked)), (b"FSMN", monitor)):
        data += signature + struct.pack(">I", len(body)) + body
    write_whole(index, bytes(data + hashlib.new(hash_name, data).digest()))


def _rules_id(text: bytes, hash_name: str) -> bytes:
    text += b"\n" * bool(text)  # git hashes the copy that it parses.
    return hashlib.new(hash_name, b"blob %d\0%b" % (len(text), text)).digest()


def _directories(items: Sequence[Item], ignores: Mapping[bytes, bytes]) -> Iterator[bytes]:
    """Each has been looked through, and has nothing untracked."""
    children: dict[bytes, list[bytes]] = {b"": []}
    for item in items:
        if stat.S_ISDIR(item.mode):
            children[item.path] = []
            children[item.path.rpartition(b"/")[0]].append(item.path)
    order, pending = [], [b""]
    while pending:
        order.append(path := pending.pop())
        pending += sorted(children[path], reverse=True)
    yield _number(len(order))
    for path in order:
        yield _number(0) + _number(len(children[path])) + path.rpartition(b"/")[2] + b"\0"
    yield _bitmap(range(len(order)))
    yield _bitmap([])
    yield _bitmap(number for number, path in enumerate(order) if path in ignores)
    yield _NO_STAT * len(order)
    yield from (ignores[path] for path in order if path in ignores)


def _number(value: int) -> bytes:
    digits = [value & 127]
    while value := value >> 7:
        value -= 1
        digits.append(128 | value & 127)
    return bytes(reversed(digits))


def _bitmap(positions: Iterable[int]) -> bytes:
    """In EWAH form, with no runs: one marker word, and then every word as it is."""
    words, length = list[int](), 0
    for position in positions:
        words += [0] * (position // 64 + 1 - len(words))
        words[-1] |= 1 << position % 64
        length = position + 1
    count = len(words)
    return struct.pack(f">II{count + 1}QI", length, count + 1, count << 33, *words, 0)
