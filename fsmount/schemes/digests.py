"""`cas:` and `tree:`."""

from cas.digest import FUNCTIONS
from cas.errors import InputError
from cas.fetching.context import FetchContext
from cas.reapi.source import Server
from cas.tree import Resolution
from fsmount.schemes import refuse_unused
from fsmount.settings import Source


async def open_source(rest: str, source: Source, context: FetchContext) -> Resolution:
    refuse_unused(source, remote=True)
    if source.remote is None:
        raise InputError(f"{source.scheme}: needs --remote, to say which server has the content")
    server = await Server.connect(source.remote, context)
    open_digest = server.open_tree if source.scheme == "tree" else server.open_directory
    return Resolution(await open_digest(rest, FUNCTIONS.get(source.digest_function or "")), rest)
