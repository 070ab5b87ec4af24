"""For commands that fetch without opening a SOURCE."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from cas.errors import InputError
from fsmount.cli.options import Parsed, cache_dir_option
from fsmount.settings import DEFAULT_TIMEOUT, Access
from fsmount.units import parse_duration

if TYPE_CHECKING:
    from cas.fetching.context import FetchContext

T = TypeVar("T")


def duration_option(name: str, default: str, longest: str, text: str) -> Callable[[T], T]:
    def parse(given: str) -> float:
        if not 0 < (seconds := parse_duration(given)) <= parse_duration(longest):
            raise InputError(f"it must be above 0 and at most {longest}")
        return seconds

    kind = Parsed("duration", parse)
    return click.option(name, type=kind, default=default, show_default=True, help=text)  # type: ignore[return-value]


def fetch_options(command: Callable[..., T]) -> Callable[..., T]:
    """Adds `cache_dir` and `timeout`."""
    text = "The longest wait without progress."
    timeout = duration_option("--timeout", f"{DEFAULT_TIMEOUT:g}s", "7d", text)
    return cache_dir_option(timeout(command))


def run_fetching(
    cache_dir: Path, timeout: float, action: Callable[["FetchContext"], Awaitable[T]]
) -> T:
    import trio

    from fsmount.sources import open_access

    async def run() -> T:
        async with open_access(Access(cache_dir, timeout=timeout)) as context:
            return await action(context)

    return trio.run(run)
