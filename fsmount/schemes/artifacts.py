"""`artifacts:`."""

import os
from functools import partial

from cas.artifacts.lock import FILE_NAME, read_lock
from cas.artifacts.tree import open_lock
from cas.fetching.context import FetchContext
from cas.fetching.threads import run_blocking
from cas.origins.places import working_directory
from cas.tree import Resolution
from fsmount.schemes import refuse_unused
from fsmount.settings import Source

_ARTIFACT_ROOT = "artifact_root"


async def open_source(rest: str, source: Source, context: FetchContext) -> Resolution:
    refuse_unused(source, [_ARTIFACT_ROOT])
    here = working_directory(context)
    path = here / os.path.expanduser(rest)
    given = source.qualifiers.get(_ARTIFACT_ROOT)
    root = here / os.path.expanduser(given) if given else None
    read = partial(read_lock, path / FILE_NAME if path.is_dir() else path, root)
    return open_lock(await run_blocking(read), context)
