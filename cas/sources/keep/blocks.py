"""Keep's block servers as an origin."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial

from cas.clients.arvados.block_failures import read_failure
from cas.clients.arvados.connection import Connection
from cas.clients.arvados.locator import format_locator
from cas.clients.arvados.services import Service, reading_order
from cas.clients.arvados.signatures import Signatures
from cas.digest import Digest
from cas.errors import CasError, DeniedError
from cas.fetching.context import FetchContext, Statistics
from cas.fetching.fetcher import Fetcher
from cas.fetching.origin import Origin, Replica
from cas.tree import PackedBlobs
from cas.util.threads import ThreadedChunks


class BlockServers(Origin[Digest]):
    """The servers that may have the blocks of one manifest, with its signatures."""

    name = "Keep"

    def __init__(self, connection: Connection, signatures: Signatures, counts: Statistics) -> None:
        self._connection = connection
        self._signatures = signatures
        self._counts = counts

    async def replicas(self, digest: Digest) -> Sequence[Replica]:
        await self._signatures.keep_fresh()
        services = await self._connection.services()
        # Neither keepstore nor keepproxy honours Range.
        return [
            Replica(each.url, partial(self._read, each, each in services, digest), seekable=False)
            for each in reading_order(digest, self._signatures.of(digest), services)
        ]

    @asynccontextmanager
    async def _read(
        self, service: Service, is_listed: bool, digest: Digest, _: int
    ) -> AsyncIterator[ThreadedChunks]:
        settings = self._connection.settings
        headers = settings.authorization if is_listed else settings.authorization_at(service.uuid)
        hints = self._signatures.of(digest)
        url = f"{service.url}/{format_locator(digest, hints)}"
        self._counts.requests += 1
        async with self._connection.http.get(url, headers, service.url) as response:
            if response.status != 200:
                raise await read_failure(response, hints)
            yield response.bulk_chunks()

    async def renew(self, cause: CasError) -> bool:
        if not isinstance(cause, DeniedError):
            return await self._connection.has_new_services()
        await self._signatures.renew()
        return True


class OrderedBlocks(Fetcher[Digest], PackedBlobs):
    """The blocks of one manifest, which know their neighbours in it."""

    def __init__(self, origin: BlockServers, context: FetchContext, order: list[Digest]) -> None:
        super().__init__(origin, context)
        self._order = order
        self._positions = {block: position for position, block in enumerate(order)}

    def following(self, digest: Digest, count: int) -> list[Digest]:
        start = self._positions[digest] + 1
        return self._order[start : start + count]
