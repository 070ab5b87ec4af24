"""`keep:` and `manifest:`."""

from pathlib import Path

from cas.fetching.context import FetchContext
from cas.keep.source import Cluster
from cas.tree import Resolution
from fsmount.schemes import refuse_unused
from fsmount.settings import Source


async def open_source(rest: str, source: Source, context: FetchContext) -> Resolution:
    refuse_unused(source)
    if source.scheme == "manifest":
        return Resolution(await Cluster(context).open_manifest_file(Path(rest).expanduser()))
    return Resolution(await Cluster(context).open_collection(rest))
