"""Pins: segments outside the rotation, each with a copy of every record that one tree needs."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cas.cache import labels, segment
from cas.cache.labels import Pin as Pin
from cas.cache.segment import Record, Segment
from cas.cache.store import Cache
from cas.errors import CasError
from cas.util.durable import replacing, sync_directory
from cas.util.text import format_size

MAX_PINS = 64

_COMMIT_BYTES = 8 << 20


def list_pins(cache: Cache) -> list[Pin]:
    found = []
    for folder in segment.paths_in(cache.rotation.directory.pins):
        with suppress(OSError):
            found.append(labels.read_pin(Segment(folder, is_pin=True)))
    return [pin for pin in found if pin.folder.exists()]  # Or it was removed meanwhile.


def remove_pin(pin: Pin) -> None:
    segment.remove(pin.folder)


def release_pin(cache: Cache, pin: Pin) -> None:
    """Makes a pin the oldest ordinary segment, as it may hold the only copy of its content."""
    directory = cache.rotation.directory
    with directory.locked(), suppress(OSError):
        oldest = min(each.name for each in (*segment.paths_in(directory.segments), pin.folder))
        sequence, capacity = int(oldest.partition("-")[0]), pin.folder.name.partition("-")[2]
        pin.folder.rename(directory.segments / f"{sequence - 1:020d}-{capacity}")
    remove_pin(pin)  # If it could not be moved.


def check_room(cache: Cache, pin_id: str, needed: int) -> None:
    """Pins may take three quarters of the cache. An older pin of the same path makes way."""
    others = [pin for pin in list_pins(cache) if pin.id != pin_id]
    if len(others) >= MAX_PINS:
        raise CasError(f"there are {MAX_PINS} pins already; unpin some, or pin their parent")
    check_fits(needed, room_for_pin(cache, pin_id))


def room_for_pin(cache: Cache, pin_id: str) -> int:
    others = sum(pin.bytes for pin in list_pins(cache) if pin.id != pin_id)
    return cache.rotation.mappable * 3 // 4 - others


def check_fits(needed: int, room: int) -> None:
    if needed > room:
        raise CasError(
            f"the pin needs at least {format_size(needed)}, and there is room for "
            f"{format_size(max(room, 0))}; raise --cache-size, or unpin something"
        )


class PinDraft:
    """A pin being written. `add` is safe in any thread and does not block; the others block."""

    def __init__(self, cache: Cache, folder: Path, pin_id: str) -> None:
        self._cache = cache
        self._id = pin_id
        self._segment = Segment.create(folder, time.time_ns(), cache.rotation.mappable)
        self.sizes: dict[bytes, int] = {}  # Of its records, by their keys.
        self._waiting: list[Record] = []
        self._waiting_bytes = 0

    def add(self, record: Record) -> None:
        if record[0] not in self.sizes:
            self.sizes[record[0]] = len(record[1])
            self._waiting.append(record)
            self._waiting_bytes += len(record[1])

    @property
    def needs_writing(self) -> bool:
        return self._waiting_bytes >= _COMMIT_BYTES

    def write(self) -> None:
        count, self._waiting_bytes = len(self._waiting), 0
        try:
            self._segment.write(self._waiting[:count])
        except OSError as error:
            raise CasError(f"cannot write the pin in {self._cache.path}: {error}") from None
        del self._waiting[:count]
        check_room(self._cache, self._id, self._segment.disk_bytes())

    def finish(self, source: str, path: str, revision: str) -> int:
        """Returns its size."""
        self.write()
        label = json.dumps({"id": self._id, "source": source, "path": path, "revision": revision})
        self.add((labels.KEY, label.encode()))
        self.write()  # In a commit of its own, so that either meta page leads to all the content.
        size, draft = self._segment.disk_bytes(), self._segment.path
        self._segment.sync()
        with replacing(draft / labels.FILE) as file:
            file.write(label.encode())
        directory = self._cache.rotation.directory
        with directory.locked():
            check_room(self._cache, self._id, size)
            older = [pin for pin in list_pins(self._cache) if pin.id == self._id]
            draft.rename(directory.pins / draft.name)
            sync_directory(directory.pins)
            for pin in older:
                remove_pin(pin)
        return size


@contextmanager
def drafting_pin(cache: Cache, pin_id: str) -> Iterator[PinDraft]:
    """Nothing is pinned unless the draft is finished."""
    with cache.folders.scratch_on_disk() as folder:
        yield PinDraft(cache, folder, pin_id)
