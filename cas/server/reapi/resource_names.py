"""The names by which ByteStream knows blobs."""

import re

from cas.digest import FUNCTIONS, Digest
from cas.server.reapi.errors import invalid
from cas.server.reapi.router import function_for
from cas.server.reapi.store import Store
from cas.util.text import quoted

_BLOB = (
    r"(?:blobs|compressed-blobs/(?P<compressor>\w+))/(?:(?P<function>[a-z][a-z0-9]{2,15})/)?"
    r"(?P<hash>[0-9a-f]{32,128})/(?P<size>[0-9]{1,19})"
)
READ_NAME = re.compile(rf"(?:^|/){_BLOB}\Z")
WRITE_NAME = re.compile(rf"(?:^|/)uploads/[^/]+/{_BLOB}(?:/|\Z)")
_MAX_NAME = 4096


def parse_resource(store: Store, pattern: re.Pattern[str], name: str) -> tuple[Digest, bool]:
    """The blob that a resource is, and whether it is compressed."""
    match = pattern.search(name) if len(name) <= _MAX_NAME else None
    if match is None:
        raise invalid(f"{quoted(name)} is not the name of a resource")
    if match["compressor"] not in (None, "zstd"):
        raise invalid("the only compressor is zstd")
    named = match["function"]
    function = FUNCTIONS.get(named) if named else function_for(store, 0, match["hash"])
    if function is None or function not in store.functions:
        raise invalid(f"the digest function {named} is not supported")
    return function.parse(match["hash"], int(match["size"])), bool(match["compressor"])
