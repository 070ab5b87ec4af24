"""For commands that fetch without opening a SOURCE."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from fsmount.cli.options import Parsed, cache_dir_option, with_options
from fsmount.plan.settings import DEFAULT_TIMEOUT, Access
from fsmount.plan.values import parse_timeout

if TYPE_CHECKING:
    from cas.fetching.context import FetchContext

T = TypeVar("T")


_timeout_option = click.option(
    "--timeout",
    type=Parsed("seconds", parse_timeout),
    default=DEFAULT_TIMEOUT,
    help="The longest wait without progress.  [default: 60]",
)


def fetch_options(command: T) -> T:
    return with_options((cache_dir_option, _timeout_option))(command)


def run_fetching(
    cache_dir: Path, timeout: float, action: Callable[["FetchContext"], Awaitable[T]]
) -> T:
    import trio

    from fsmount.access import open_access

    async def run() -> T:
        async with open_access(Access(cache_dir, timeout=timeout)) as context:
            return await action(context)

    return trio.run(run)
