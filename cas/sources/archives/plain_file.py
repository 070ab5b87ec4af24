"""A file that is no archive, as the origin of its own evicted blocks."""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

from cas.clients.http.download import chunks_from
from cas.clients.http.session import HttpSession, Location
from cas.clients.http.versions import Version
from cas.digest import Digest
from cas.errors import CasError
from cas.fetching.origin import Origin, Replica, local_replica
from cas.util.chunks import path_chunks
from cas.util.threads import ThreadedChunks


class PlainFile(Origin[Digest]):
    """One version of a file at a path or a URL."""

    def __init__(self, address: Location | Path, version: Version, session: HttpSession) -> None:
        self.name = str(address)
        self.needs_network = isinstance(address, Location)
        self._address = address
        self._version = version
        self._session = session

    async def replicas(self, digest: Digest) -> Sequence[Replica]:
        address, changed = self._address, CasError(f"{self.name} has changed; mount it again")

        def read_from(offset: int) -> Iterator[bytes]:
            assert isinstance(address, Path)
            if address.stat().st_size != digest.size:
                raise changed
            yield from path_chunks(address, offset)

        @asynccontextmanager
        async def download_from(offset: int) -> AsyncIterator[ThreadedChunks]:
            assert isinstance(address, Location)
            opened = chunks_from(self._session, address, offset, digest.size, self._version)
            async with opened as chunks:
                yield chunks

        if isinstance(address, Path):
            return [local_replica(self.name, read_from)]
        return [Replica(self.name, download_from)]
