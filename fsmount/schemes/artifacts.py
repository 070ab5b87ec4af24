"""`artifacts:`."""

import os
from functools import partial
from pathlib import Path

from cas.fetching.context import FetchContext
from cas.sources.artifacts.lock import FILE_NAME, read_lock
from cas.sources.artifacts.tree import open_lock
from cas.tree import Resolution
from cas.util.threads import run_blocking
from fsmount.schemes import refuse_unused
from fsmount.settings import Source

_ARTIFACT_ROOT = "artifact_root"


async def open_source(rest: str, source: Source, context: FetchContext) -> Resolution:
    refuse_unused(source, [_ARTIFACT_ROOT])
    path = Path(rest, FILE_NAME) if Path(rest).is_dir() else Path(rest)
    root = path.parent / os.path.expanduser(source.qualifiers.get(_ARTIFACT_ROOT, ""))
    return open_lock(await run_blocking(partial(read_lock, path, root)), context)
