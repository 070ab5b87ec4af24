"""Keep's block API: GET, HEAD, PUT and POST."""

import logging
import re
from contextlib import aclosing
from urllib.parse import unquote

from cas.clients.arvados.locator import EMPTY_BLOCK, HINTS, MAX_BLOCK_BYTES, format_locator
from cas.server.keep.signing import Signer, Validity
from cas.server.keep.store import Store
from cas.server.keep.web import RefusalError, Reply, Request
from cas.util.threads import run_blocking, run_to_end

log = logging.getLogger(__name__)

_PATH = re.compile(r"/([0-9a-f]{32})(?:\+([0-9]{1,20}))?" + HINTS.decode())
_BYTES = {"Content-Type": "application/octet-stream"}


class BlockApi:
    def __init__(self, store: Store, signer: Signer, *, checks_signatures: bool) -> None:
        self._store = store
        self._signer = signer
        self._checks_signatures = checks_signatures

    async def answer(self, request: Request) -> Reply:
        if (request.method, request.path) == ("POST", "/"):
            return await self._write(request, None, None)
        match = _PATH.fullmatch(unquote(request.path))
        if match is None:
            raise RefusalError(400, "this is not a block locator")
        block_hash, size = match[1], int(match[2]) if match[2] else None
        if request.method == "PUT":
            return await self._write(request, block_hash, size)
        if request.method == "HEAD" or (request.method == "GET" and size is not None):
            return await self._read(request, block_hash, size, match[3])
        raise RefusalError(405, "a block is read by GET /HASH+SIZE, and written by PUT /HASH")

    async def _read(self, request: Request, block_hash: str, size: int | None, hints: str) -> Reply:
        if block_hash == EMPTY_BLOCK.hash.hex() and not size:
            return Reply(b"", _BYTES)
        if self._checks_signatures:
            validity = self._signer.check(block_hash, hints, request.token)
            if validity is Validity.EXPIRED:
                raise RefusalError(401, "the signature has expired")
            if validity is Validity.INVALID:
                raise RefusalError(400, "the signature is missing, or is not for this token")
        file, found = await run_blocking(self._store.open, block_hash)
        # Whoever GETs a block checks it. A HEAD asks us to.
        if size in (None, found) and request.method == "GET":
            return Reply(file, _BYTES, length=found)
        file.close()
        if not await run_blocking(self._store.is_intact, block_hash):
            log.error("the block %s is damaged; store it again", block_hash)
            raise RefusalError(502, "the stored block is damaged")
        if size not in (None, found):
            raise RefusalError(404, "no such block")
        return Reply(b"", _BYTES, length=found)

    async def _write(self, request: Request, block_hash: str | None, size: int | None) -> Reply:
        classes = request.headers.get("x-keep-storage-classes", "default")
        if "default" not in re.split(r"\s*,\s*", classes):
            raise RefusalError(422, "this server has only the storage class 'default'")
        draft = await run_blocking(self._store.draft)
        try:
            async with aclosing(request.chunks(MAX_BLOCK_BYTES)) as chunks:
                async for chunk in chunks:
                    await run_blocking(draft.add, chunk)
            block = await run_blocking(draft.finish)
            if block_hash not in (None, block.hash.hex()) or size not in (None, block.size):
                raise RefusalError(400, f"the data is the block {format_locator(block)}")
            await run_blocking(self._store.commit, draft, block.hash.hex())
        finally:
            await run_to_end(draft.discard)
        locator = format_locator(block, self._signer.hint(block.hash.hex(), request.token))
        stored = {"X-Keep-Replicas-Stored": "1", "X-Keep-Storage-Classes-Confirmed": "default=1"}
        return Reply(f"{locator}\n".encode(), stored | {"Content-Type": "text/plain"})
