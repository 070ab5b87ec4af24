"""A progress bar, and notice of an outage, on the terminal if there is one."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache

from cas.errors import CasError
from cas.util.text import printable

_LABEL_LENGTH = 40
_is_showing = False


@contextmanager
def progress_bar(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yields a function, safe in any thread, that takes a number of bytes."""
    global _is_showing  # A terminal has room for one.
    if _is_showing or not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
    )
    _is_showing = True
    try:
        with progress.Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task(printable(label)[-_LABEL_LENGTH:], total=total)
            yield lambda count: bar.advance(task, count)
    finally:
        _is_showing = False


def show_outage(error: CasError, timeout: float) -> None:
    if sys.stderr.isatty():
        _warn_once(f"{error}; trying again for up to {timeout:g} s")


_warn_once = lru_cache(16)(logging.getLogger(__name__).warning)
