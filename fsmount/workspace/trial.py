"""Resolves the sources of a changed config before they take the place of any that work."""

import math
from collections.abc import Container, Sequence
from functools import partial

import trio

from cas.errors import OUTAGES, CasError, OfflineError
from cas.util.tasks import run_all
from cas.util.text import quoted
from fsmount.workspace.mounted_source import MountedSource

_AT_ONCE = 8
_PATIENCE_SECONDS = 5.0


async def try_out(sources: Sequence[MountedSource], in_use: Container[str]) -> list[str]:
    """Raises if a source is wrong, or is out of reach although its name is `in_use`.

    Returns the names of the others that gave no answer soon.
    """
    unreached = {each.name for each in sources}
    soon = trio.current_time() + _PATIENCE_SECONDS

    async def resolve(source: MountedSource) -> None:
        is_needed = source.name in in_use
        try:
            if is_needed or trio.current_time() < soon:
                with trio.move_on_at(math.inf if is_needed else soon):
                    await source.directory.current()
                    unreached.remove(source.name)
        except CasError as error:
            if is_needed or not isinstance(error, (*OUTAGES, OfflineError)):
                raise CasError(f"the source {quoted(source.name)}: {error}") from None

    await run_all([partial(resolve, each) for each in sources], _AT_ONCE)
    return sorted(unreached)
