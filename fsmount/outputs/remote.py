"""The CAS that has the content of staged outputs."""

import logging
from collections.abc import Collection

from cachetools import LRUCache

from cas.clients.reapi.protos.storage_pb2 import CacheCapabilities
from cas.clients.reapi.upload import Uploader
from cas.digest import Digest, HashFunction
from cas.errors import OUTAGES
from cas.sources.reapi.server import Server

log = logging.getLogger(__name__)

_REMEMBERED_LOSSES = 100_000


class RemoteCache:
    """Asks what it has lost. While it cannot be asked, nothing counts as lost."""

    def __init__(self, server: Server, function: HashFunction | None, *, offline: bool) -> None:
        self.server = server
        self._function = function
        self._is_offline = offline
        self._is_down = False
        self._asker = Uploader(server.channel, CacheCapabilities())
        self._lost: LRUCache[Digest, None] = LRUCache(_REMEMBERED_LOSSES)

    async def greet(self) -> HashFunction:
        """At the start of each build. Returns the one digest function of the mount."""
        self._is_down = False
        try:
            await self.server.greet()
        except OUTAGES as error:
            self._note_outage(error)
        return self._function or self.server.functions()[0]

    async def lost(self, digests: Collection[Digest]) -> set[Digest]:
        try:
            is_asked = not self._is_offline and not self._is_down
            missing = set(await self._asker.missing(list(digests)) if is_asked else ())
        except OUTAGES as error:
            self._note_outage(error)
            return set()
        self._lost.update(dict.fromkeys(missing))
        return missing

    async def is_still_lost(self, digest: Digest) -> bool:
        """An action cache may go on naming a blob that has gone, and Bazel would never recover."""
        if digest in self._lost and not await self.lost([digest]):
            self._lost.pop(digest, None)
        return digest in self._lost

    def _note_outage(self, error: Exception) -> None:
        self._is_down = True
        log.warning("cannot ask which outputs the remote cache still has: %s", error)
