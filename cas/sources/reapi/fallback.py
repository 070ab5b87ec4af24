"""A URI with `--origin-fallback`: through its server, or from its origin while that is down."""

import logging
from contextlib import suppress
from dataclasses import replace

from cas.cache.store import Cache
from cas.clients.reapi.directories import DirectoryStore, ReapiDirectory
from cas.clients.reapi.qualifiers import pinned
from cas.errors import OUTAGES, CasError
from cas.fetching.last_known import Record, Recorded
from cas.fetching.retry import first_success
from cas.sources.reapi.server import Server
from cas.sources.reapi.source import AssetSource
from cas.sources.resolver import SourceResolver
from cas.sources.source import Revision, Source
from cas.tree import Directory

log = logging.getLogger(__name__)

_MOST_LISTING_BYTES = 256 << 20
_OUTAGE = "server_outage"  # In the record: why the origin was asked, or None if it was not.


class FallbackSource(Recorded[Revision], Source):
    """Its record says which of the two answered last. Each has its own record of the revision."""

    def parse(self) -> None:
        self._served = AssetSource(self.spec, self.context)
        self._direct = SourceResolver(replace(self.spec, remote=None), self.context)
        self.key = "route", *self._served.key
        self._shown: tuple[Record, Revision] | None = None
        self._is_recalling = False

    def load(self, cache: Cache) -> Record:
        return super().load(cache) or {_OUTAGE: None}

    async def recall(self) -> Revision:
        self._is_recalling = True
        try:
            return await super().recall()
        finally:
            self._is_recalling = False

    async def open(self, record: Record) -> Revision:
        source = self._way_of(record)
        is_last = self.context.recalls and not self._is_recalling  # As opposed to a pinned one.
        revision = await (source.resolve() if is_last else source.recall())
        return (await self._show(record, revision))[1]

    async def ask(self, known: Record | None) -> tuple[Record, Revision]:
        if (self._served.load(self.context.cache) or {}).get("is_pushed"):  # No origin has that.
            return await self._show({_OUTAGE: None}, await self._served.resolve())
        server, outages = await self._server(), list[CasError]()

        async def through_server() -> tuple[bool, Revision | CasError]:
            try:
                return False, await self._served.resolve()
            except OUTAGES:
                raise
            except CasError as error:  # A refusal is an answer.
                return False, error

        async def from_origin() -> tuple[bool, Revision | CasError]:
            return True, await self._direct.resolve()

        async def wait_until_down() -> None:
            outages.append(await server.wait_until_down())

        ways = [through_server, from_origin]
        is_direct, answer = await first_success(ways, wait_until_down, outages.append)
        if isinstance(answer, CasError):
            raise answer
        if self._shown and self._shown[1].id == answer.id:
            record = self._shown[0]
            if bool(record[_OUTAGE]) == is_direct:
                return await self._show(record, answer)
            # By the other way, the same files would all look changed.
            with suppress(CasError):
                if (same := await self._way_of(record).recall()).id == answer.id:
                    return await self._show(record, same)
        if is_direct:
            log.warning("%s comes from its origin, not the server: %s", self.name, outages[0])
        return await self._show({_OUTAGE: str(outages[0]) if is_direct else None}, answer)

    def _way_of(self, record: Record) -> AssetSource | SourceResolver:
        return self._direct if record[_OUTAGE] else self._served

    async def _server(self) -> Server:
        assert self.spec.remote
        return await Server.of(self.spec.remote, self.context)

    async def _show(self, record: Record, revision: Revision) -> tuple[Record, Revision]:
        async def open_origin() -> Directory:
            exact = pinned(self.spec.qualifiers, revision.exact_qualifiers)
            spec = replace(self.spec, remote=None, qualifiers=exact)
            return (await SourceResolver(spec, self.context).resolve()).root

        server, root = await self._server(), revision.root
        is_new = not self._shown or self._shown[1].root.identity != root.identity
        if is_new and not record[_OUTAGE] and server.stand_in and not self.context.offline:
            server.stand_in.follow(root, open_origin)
            if isinstance(root, ReapiDirectory) and not self.context.recalls:
                # Only the server has the listings, which tell each blob's path at the origin.
                preload = DirectoryStore(server.blobs).preload
                self.context.nursery.start_soon(preload, root.digest, _MOST_LISTING_BYTES)
        self._shown = record, replace(revision, server_outage=record[_OUTAGE])
        return self._shown
