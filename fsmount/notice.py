"""A line on the terminal that counts the seconds, whenever a command has been silent for one.

It gives way to all other output, for which it takes over `sys.stdout` and `sys.stderr`.
"""

import io
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TextIO

from cas.util.text import printable

_SILENCE_SECONDS = 0.9
_TICK_SECONDS = 0.1
_STDERR = 2


class _Notice:
    """The line, and the thread that draws it."""

    def __init__(self) -> None:
        self.describe: Callable[[], str] = lambda: "working"
        self._started = self._spoke = time.monotonic()
        self._lock = threading.RLock()
        self._shown = ""
        self._writers = 0
        self._is_within_a_line = False
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        if self._thread is None:
            self._stopping.clear()
            self._thread = threading.Thread(target=self._run, daemon=True)
            self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread and self._thread.is_alive():
            self._thread.join()
        self._thread = None
        self._show("")

    def erase_whole_line(self) -> None:
        with self._lock, suppress(OSError):
            self._shown = " " * _width()
            self._show("")

    def write(self, file: "_WatchedFile", data: Any) -> int | None:
        with self._lock:
            self._writers += 1  # One that waits may be waiting for a pager, which has the screen.
            if file.is_terminal:
                self._show("")
        try:
            return io.FileIO.write(file, data)
        finally:
            with self._lock:
                self._writers -= 1
                if file.is_terminal:
                    self._spoke = time.monotonic()
                    if file.fileno() != _STDERR:
                        self._is_within_a_line = bytes(data[-1:]) != b"\n"

    def _run(self) -> None:
        while not self._stopping.wait(_TICK_SECONDS):
            with self._lock:
                now, is_busy = time.monotonic(), self._writers or self._is_within_a_line
                if now - self._spoke >= _SILENCE_SECONDS and not is_busy and _is_in_foreground():
                    seconds = round(now - self._started)
                    self._show(f"fsmount: [{seconds} s] {printable(self.describe())}")

    def _show(self, line: str) -> None:
        with self._lock, suppress(OSError):
            if line:  # In ASCII, whose width is known: a line that wraps cannot be taken back.
                line = line.encode("ascii", "replace").decode()[: _width()]
            if line != self._shown:
                padded, self._shown = line.ljust(len(self._shown)), line
                os.write(_STDERR, f"\r{padded}\r".encode())


class _WatchedFile(io.FileIO):
    """A standard stream that tells the notice when it is written to."""

    def __init__(self, descriptor: int, notice: _Notice) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self.is_terminal = self.isatty()
        self._notice = notice

    def write(self, data: Any) -> int:
        return self._notice.write(self, data) or 0


def _watched(stream: TextIO, notice: _Notice) -> TextIO:
    stream.flush()
    file = _WatchedFile(stream.fileno(), notice)
    return io.TextIOWrapper(
        io.BufferedWriter(file), stream.encoding, stream.errors, line_buffering=file.is_terminal
    )


def _width() -> int:
    return (os.get_terminal_size(_STDERR).columns or 80) - 1


def _is_in_foreground() -> bool:
    try:
        return os.tcgetpgrp(_STDERR) in (0, os.getpgrp())
    except OSError:
        return True  # It is not our controlling terminal, so it has no job control for us.


_notice: _Notice | None = None


def start_notice() -> None:
    global _notice  # A terminal has room for one.
    if _notice is None and os.isatty(_STDERR) and sys.stdout:
        _notice = _Notice()
        sys.stdout, sys.stderr = _watched(sys.stdout, _notice), _watched(sys.stderr, _notice)
    if _notice:
        _notice.start()


def describe_work(describe: Callable[[], str]) -> None:
    """`describe` is called in another thread."""
    if _notice:
        _notice.describe = describe


def stop_notice() -> None:
    """Erases the line, and leaves no thread, so the process may fork."""
    if _notice:
        _notice.stop()


def erase_orphaned_notice() -> None:
    """For the line of a forked process that was killed."""
    if _notice and _is_in_foreground():
        _notice.erase_whole_line()
