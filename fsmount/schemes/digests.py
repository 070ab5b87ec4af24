"""`cas:` and `tree:`."""

from cas.digest import FUNCTIONS
from cas.errors import InputError
from cas.fetching.context import FetchContext
from cas.sources.reapi.by_digest import DigestPaths
from cas.sources.reapi.source import Server
from cas.tree import FixedDirectory, Resolution
from fsmount.schemes import refuse_unused
from fsmount.settings import DIGESTS_NAME, Source


async def open_source(rest: str, source: Source, context: FetchContext) -> Resolution:
    refuse_unused(source, remote=True)
    if source.remote is None:
        raise InputError(f"{source.scheme}: needs --remote, to say which server has the content")
    if source.text.lower() == "cas:":
        by_digest = DigestPaths(source.remote, context)
        return Resolution(FixedDirectory({DIGESTS_NAME.encode(): by_digest}))
    server = await Server.connect(source.remote, context)
    digest = server.parse_digest(rest, FUNCTIONS.get(source.digest_function or ""))
    root = await server.tree(digest) if source.scheme == "tree" else server.directory(digest)
    return Resolution(root, rest.lower())
