"""What a block server's refusal means. Its status alone may not say whether waiting can help."""

import re
from contextlib import suppress

import trio

from cas.clients.http.client import Response
from cas.errors import CasError, CorruptError, DeniedError, UnavailableError

_MAX_TEXT_BYTES = 64 << 10
_TEXT_SECONDS = 1.0
# keepstore says 400 for a bad signature, and keepproxy passes a refusal on as 422.
_REFUSALS = (400, 401, 403, 422)
_RELAYED_OUTAGE = re.compile(rb": HTTP (5\d\d|408|429) |: dial tcp ")


async def read_failure(response: Response, hints: str) -> CasError:
    error = response.failure()
    if response.status in _REFUSALS:
        return DeniedError(f"{error} (a wrong token, or an expired signature)")
    if response.status == 404 and "+R" in hints and "+A" not in hints:
        # keepstore has asked another cluster, and makes a 404 of whatever went wrong there.
        if _RELAYED_OUTAGE.search(await _text(response)):
            return UnavailableError(f"{error} (the block's own cluster is down)")
        return DeniedError(f"{error} (the block's own cluster lacks it, or refuses the signature)")
    if response.status == 502 and (await _text(response)).startswith(b"checksum mismatch"):
        return CorruptError(f"{error} (its copy is damaged)")
    return error


async def write_failure(response: Response) -> CasError:
    error = response.failure()
    if response.status in (401, 403):
        return DeniedError(f"{error} (check ARVADOS_API_TOKEN)")
    if response.status == 507:
        return CasError(f"{error} (it is full, or has no volume of the storage class)")
    if response.status == 500 and b"hash collision" in await _text(response):
        return CasError(f"{error} (it has another block with this MD5)")
    return error


async def _text(response: Response) -> bytes:
    """Not to be shown, as it may quote a signature."""
    with trio.move_on_after(_TEXT_SECONDS), suppress(CasError):
        return await response.body(_MAX_TEXT_BYTES)
    return b""
