"""Keep's block servers as an origin."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial

from cas.digest import Digest
from cas.errors import CasError, DeniedError
from cas.fetching.origin import Origin, Replica
from cas.fetching.threads import ThreadedChunks
from cas.http.client import HttpClient
from cas.keep.locator import format_locator
from cas.keep.services import Service, rendezvous_order
from cas.keep.settings import Settings

Hints = Mapping[Digest, str]


class BlockServers(Origin):
    name = "Keep"

    def __init__(
        self,
        settings: Settings,
        http: HttpClient,
        services: Sequence[Service],
        hints: Hints,
        fresh_hints: Callable[[], Awaitable[Hints]],
    ) -> None:
        self._headers = settings.authorization
        self._http = http
        self._services = services
        self._hints = hints
        self._fresh_hints = fresh_hints

    async def replicas(self, digest: Digest) -> Sequence[Replica]:
        hinted = self._hints.get(digest, "").split("+")
        ordered = rendezvous_order(digest, self._services)
        ordered.sort(key=lambda service: f"K@{service.uuid}" not in hinted)
        # Neither keepstore nor keepproxy honours Range.
        return [
            Replica(service.url, partial(self._read, service, digest), seekable=False)
            for service in ordered
        ]

    @asynccontextmanager
    async def _read(
        self, service: Service, digest: Digest, _: int
    ) -> AsyncIterator[ThreadedChunks]:
        url = f"{service.url}/{format_locator(digest, self._hints.get(digest, ''))}"
        async with self._http.get(url, self._headers, service.url) as response:
            if response.status in (400, 401, 403):  # keepstore says 400 for a bad signature.
                raise DeniedError(f"{response.failure()} (a wrong token, or an expired signature)")
            if response.status != 200:
                raise response.failure()
            yield response.chunks()

    async def renew(self, cause: CasError) -> bool:
        if not isinstance(cause, DeniedError):
            return False
        stale, self._hints = self._hints, {**self._hints, **await self._fresh_hints()}
        return self._hints != stale
