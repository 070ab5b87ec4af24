"""Checking and emptying a cache, which daemons may be using meanwhile. These all block."""

from collections.abc import Callable
from typing import NamedTuple

from cas.cache import segment
from cas.cache.blocks import BLOCK_BYTES, block_key
from cas.cache.segment import Segment
from cas.cache.store import Cache
from cas.digest import FUNCTIONS, Digest


class Findings(NamedTuple):
    records: int
    damaged_segments: int
    damaged_pins: list[Segment]


def verify(cache: Cache, advance: Callable[[int], None]) -> Findings:
    """Drops each segment that has damage in it. A damaged pin stays, as the rest of it is good."""
    records, damaged = 0, []
    for each in cache.rotation.readable:
        is_sound = True
        for key, value in each.records():
            records += 1
            advance(len(value or b""))
            is_sound &= value is not None and _matches_its_name(key, value)
        damaged += [] if is_sound and not each.damaged else [each]
    pins = [each for each in damaged if each in cache.rotation.pins]
    for each in set(damaged) - set(pins):
        segment.remove(each.path)
    return Findings(records, len(damaged) - len(pins), pins)


def _matches_its_name(key: bytes, value: bytes) -> bool:
    kind = key.partition(b":")[0].decode(errors="replace")
    if kind == "block":
        return block_key(value) == key
    if kind in FUNCTIONS and (digest := Digest.from_key(key)).size <= BLOCK_BYTES:
        return digest.function.digest_of(value) == digest
    return True


def prune(cache: Cache, keep_bytes: int) -> int:
    """Drop what is not pinned or in use, oldest first. Returns how many bytes that freed."""
    rotation = cache.rotation
    before = rotation.disk_bytes()
    with rotation.directory.locked():
        rotation.shrink(keep_bytes)
    return before - rotation.disk_bytes()
