"""Takes what a pin holds out of the ordinary segments, so that it is on the disk once."""

from collections.abc import Container, Mapping
from contextlib import suppress

from cas.cache import segment
from cas.cache.directory import CacheDirectory
from cas.cache.rotation import Rotation
from cas.cache.segment import Segment
from cas.util.groups import groups_by_size

_COMMIT_BYTES = 4 << 20
_RECORD_OVERHEAD = 100
# A segment is written anew if one part in so many is pinned, which bounds the cost by the pin's.
_WORTH_REWRITING = 4


def drop_copies(rotation: Rotation, pinned: Mapping[bytes, int]) -> None:
    """Rewrites the segments that have much of a pin, whose records' sizes are in `pinned`.

    It blocks, and never fails. A process that still has an old segment open reads from that
    until it notices the new one.
    """
    # What a source last resolved to changes, so an older record of it must not be uncovered.
    sizes = {key: size for key, size in pinned.items() if not key.startswith(b"root:")}
    for path in segment.paths_in(rotation.directory.segments):
        with suppress(OSError):
            old = Segment(path)
            copied = sum(size + _RECORD_OVERHEAD for key, size in sizes.items() if key in old)
            rest = old.disk_bytes() - copied
            has_room = rotation.disk_bytes() + rest <= rotation.size
            if has_room and _WORTH_REWRITING * copied >= old.disk_bytes():
                _rewrite(rotation.directory, old, sizes)


def _rewrite(directory: CacheDirectory, old: Segment, left_out: Container[bytes]) -> None:
    """Puts a segment in the place of `old` in the order of eviction. If that fails, both stay.

    The lock is held for one commit at a time, as a segment may have gigabytes. Other writers go on
    in the new segment meanwhile, and what they put there is the later value.
    """
    with directory.locked():
        if not old.path.exists():
            return
        new = Segment.create(directory.segments, old.sequence + 1, old.capacity)
    kept = ((key, value) for key, value in old.records(left_out) if value is not None)
    for group in groups_by_size(kept, lambda record: len(record[1]), _COMMIT_BYTES):
        with directory.locked():
            new.write(record for record in group if record[0] not in new)
    segment.remove(old.path)
