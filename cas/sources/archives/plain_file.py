"""A file that is no archive, as the origin of its own evicted blocks."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from cas.clients.http.download import Version, chunks_from, version_of
from cas.clients.http.session import HttpSession, Location
from cas.digest import Digest
from cas.errors import CasError
from cas.fetching.origin import Origin, Replica
from cas.sources.archives.inputs import wants_decoding
from cas.util.chunks import file_chunks
from cas.util.threads import ThreadedChunks


class SingleFile(Origin):
    def __init__(self, address: Location | Path, version: Version, session: HttpSession) -> None:
        self.name = str(address)
        self._address = address
        self._version = version
        self._session = session

    async def replicas(self, digest: Digest) -> Sequence[Replica]:
        return [Replica(self.name, partial(self._read, digest))]

    @asynccontextmanager
    async def _read(self, digest: Digest, offset: int) -> AsyncIterator[ThreadedChunks]:
        changed = CasError(f"{self.name} has changed; mount it again")
        if isinstance(self._address, Path):
            with self._address.open("rb") as file:
                if file.seek(0, 2) != digest.size:
                    raise changed
                yield ThreadedChunks(file_chunks(file.fileno(), offset))
            return
        decode = wants_decoding(self._address)
        async with chunks_from(self._session, self._address, offset, decode=decode) as (
            response,
            chunks,
        ):
            if version_of(response).get("etag") != self._version.get("etag"):
                raise changed
            yield chunks
