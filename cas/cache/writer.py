"""Records on their way to the disk, and the one thread that takes them there."""

import logging
import threading
import time
from collections.abc import Iterable
from contextlib import suppress

from cas.cache import labels
from cas.cache.rotation import RELEASE_SECONDS, Rotation
from cas.cache.segment import Record
from cas.errors import CasError

log = logging.getLogger(__name__)

_BUFFER_BYTES = 32 << 20
_COMMIT_BYTES = _BUFFER_BYTES // 2  # The other half fills meanwhile.
_BUFFERED_RECORD_OVERHEAD = 200
_ROOM_WAIT_SECONDS = 5.0
_FLUSH_WAIT_SECONDS = 60.0
_GATHER_SECONDS = 0.02  # Each commit rewrites pages of the index, so let a few records gather.
_GATHER_PER_COMMIT, _LONGEST_GATHER_SECONDS = 8, 0.25  # And more of them, if commits take long.
_REFRESH_SECONDS = 0.5  # How long a segment that another process dropped may stay on disk.
_GROWTH_BYTES_PER_SECOND = 500 << 20  # Of a folder, on a quick network.


class Writer:
    """Moves records from `buffer` to `committing` to a segment. Look for one in that order."""

    def __init__(self, rotation: Rotation) -> None:
        self._rotation = rotation
        self.buffer: dict[bytes, bytes] = {}
        self.committing: dict[bytes, bytes] = {}
        self._changed = threading.Condition()
        self._buffered_bytes = 0
        self._rounds = 0
        self._closing = False
        self._failures: set[str] = set()  # Each is logged once.
        self._thread = threading.Thread(target=self._write_until_closed, name="cache writer")
        self._rotating = threading.Lock()  # Held by whichever thread calls the rotation.
        rotation.folders.on_growing = self._wake
        rotation.folders.make_room = self._make_room

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()

    def add(self, records: Iterable[Record]) -> None:
        with self._changed:
            if self._buffered_bytes >= 2 * _BUFFER_BYTES:
                return
            was_idle, before = not self.buffer, self._buffered_bytes
            for key, value in records:
                self.buffer[key] = value
                self._buffered_bytes += len(value) + _BUFFERED_RECORD_OVERHEAD
            if was_idle or before < _COMMIT_BYTES <= self._buffered_bytes or not self.has_room():
                self._changed.notify_all()

    def has_room(self) -> bool:
        return self._buffered_bytes < _BUFFER_BYTES

    def wait_for_room(self) -> None:
        if not self.has_room():
            with self._changed:
                self._changed.wait_for(self.has_room, _ROOM_WAIT_SECONDS)

    def flush(self) -> None:
        with self._changed:
            done = self._rounds + 2  # The one under way may have started before the caller's work.
            self._changed.wait_for(
                lambda: self._rounds >= done or self._closing, _FLUSH_WAIT_SECONDS
            )

    def evict_all(self) -> None:
        """Drops whatever is not pinned or in use, and waits until its space is free."""
        rotation = self._rotation
        with self._rotating, suppress(OSError, CasError), rotation.directory.locked():
            expected = rotation.directory.free_bytes() + rotation.disk_bytes()
            rotation.shrink(0)
            self._wait_for_disk(expected - rotation.disk_bytes())

    def _make_room(self, needed: int) -> bool:
        """Returns whether the disk has `needed` bytes free, after evicting for that."""
        if self._rotation.directory.free_bytes() >= needed:
            return True
        with self._rotating, suppress(OSError, CasError):
            return self._rotation.free_disk(needed) and self._wait_for_disk(needed)
        return False

    def _wait_for_disk(self, needed: int) -> bool:
        deadline = time.monotonic() + RELEASE_SECONDS
        while (free := self._rotation.directory.free_bytes()) < needed:
            if time.monotonic() > deadline:
                break
            time.sleep(_GATHER_SECONDS)
        return free >= needed

    def _wake(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def _idle_seconds(self) -> float:
        """A growing folder is measured before it can take a tenth of the cache."""
        if not self._rotation.folders.is_growing:
            return _REFRESH_SECONDS
        return min(_REFRESH_SECONDS, self._rotation.size / 10 / _GROWTH_BYTES_PER_SECOND)

    def _wait_for_work(self, last_commit_seconds: float) -> None:
        began = time.monotonic()
        while not (self.buffer or self._closing):
            if (left := began + self._idle_seconds() - time.monotonic()) <= 0:
                break
            self._changed.wait(left)
        seconds = min(_GATHER_PER_COMMIT * last_commit_seconds, _LONGEST_GATHER_SECONDS)
        self._changed.wait_for(
            lambda: self._buffered_bytes >= _COMMIT_BYTES or self._closing,
            max(seconds, _GATHER_SECONDS),
        )

    def _write_until_closed(self) -> None:
        reported: set[int] = set()
        is_last, seconds = False, 0.0
        while not is_last:
            with self._changed:
                self._wait_for_work(seconds)
                self.committing = self.buffer
                self.buffer = {}
                taken_bytes, is_last = self._buffered_bytes, self._closing
            began = time.monotonic()
            with self._rotating:
                self._commit(list(self.committing.items()))
            seconds = time.monotonic() - began if self.committing else 0.0
            for pin in self._rotation.pins:
                if pin.damaged and pin.sequence not in reported:
                    reported.add(pin.sequence)
                    labels.mark_damaged(pin.path)
                    log.warning("%s", labels.read_pin(pin).complaint)
            with self._changed:
                self.committing = {}
                self._buffered_bytes -= taken_bytes
                self._rounds += 1
                self._changed.notify_all()

    def _commit(self, records: list[Record]) -> None:
        try:
            if records:
                self._rotation.write(records)
            else:
                self._rotation.refresh()
            if self._rotation.folders.needs_measuring():
                self._rotation.fit()
        except (OSError, CasError) as error:
            cause = str(getattr(error, "strerror", None) or error)
            if cause not in self._failures:
                self._failures.add(cause)
                path = self._rotation.directory.path
                log.warning("cannot write to the cache %s: %s", path, cause)
