"""The options and the context of commands that fetch without opening a SOURCE."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from fsmount.cli.options import cache_dir_option, option_for, with_options
from fsmount.plan.settings import DEFAULT_TIMEOUT, SETTINGS, Access

if TYPE_CHECKING:
    from cas.fetching.context import FetchContext

T = TypeVar("T")


def fetch_options(command: T) -> T:
    timeout_option = option_for(SETTINGS["timeout"], default=DEFAULT_TIMEOUT)
    return with_options((cache_dir_option, timeout_option))(command)


def run_fetching(
    cache_dir: Path, timeout: float, action: Callable[["FetchContext"], Awaitable[T]]
) -> T:
    import trio

    from fsmount.access import open_access

    async def run() -> T:
        async with open_access(Access(cache_dir=cache_dir, timeout=timeout)) as context:
            return await action(context)

    return trio.run(run)
