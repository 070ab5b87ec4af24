"""Checking and emptying a cache, which daemons may be using meanwhile. These all block."""

from collections.abc import Callable
from contextlib import suppress

from cas.cache import labels, segment
from cas.cache.blocks import BLOCK_BYTES, block_key
from cas.cache.store import Cache
from cas.digest import FUNCTIONS, Digest


def verify(cache: Cache, advance: Callable[[int], None]) -> tuple[int, int]:
    """Drops damaged segments and marks damaged pins. Counts the records, and the dropped."""
    records, dropped = 0, cache.rotation.dropped
    for each in cache.rotation.readable:
        for key, value in each.records():
            records += 1
            advance(len(value or b""))
            each.damaged |= value is None or not _matches_its_name(key, value)
        if each.damaged and each in cache.rotation.pins:
            labels.mark_damaged(each.path)
        elif each.damaged:
            segment.remove(each.path)
            dropped += 1
        else:
            with suppress(OSError):  # A pin may have been restored from a backup.
                (each.path / labels.DAMAGE_MARK).unlink()
    return records, dropped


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
