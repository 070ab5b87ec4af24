"""Whatever the ARVADOS_* settings lead to: an API server, block servers, or both."""

import math
from collections.abc import Sequence
from contextlib import suppress

import trio

from cas.clients.arvados.api import Api
from cas.clients.arvados.services import Service, services_from_urls
from cas.clients.arvados.settings import Settings
from cas.clients.http.client import HttpClient
from cas.errors import CasError, InputError
from cas.util.tasks import SharedTasks

_SERVICES_SECONDS = 60.0


class Connection:
    """The HTTP client for one cluster, and its current list of block servers."""

    def __init__(self, settings: Settings, nursery: trio.Nursery, timeout: float) -> None:
        self.settings = settings
        self.http = HttpClient(timeout, verify=not self.settings.insecure)
        self.timeout = timeout
        self._services = services_from_urls(self.settings.service_urls)
        self._fresh_until = math.inf if self._services else -math.inf
        self._asking: SharedTasks[None, None] = SharedTasks(nursery)

    def close(self) -> None:
        self.http.close()

    @property
    def api(self) -> Api:
        return Api(self.settings, self.http, self.timeout)

    async def services(self) -> Sequence[Service]:
        """The last known list serves while a newer one is asked for."""
        if trio.current_time() >= self._fresh_until:
            task = self._asking.join(None, self._ask)
            if not self._services:
                await task.wait()
        return self._services

    async def has_new_services(self) -> bool:
        before = self._services
        if not self.settings.service_urls:
            with suppress(CasError):
                await self._asking.join(None, self._ask).wait()
        return self._services != before

    async def _ask(self) -> None:
        if not self.settings.api_url:
            raise InputError(
                "no block servers are known; set ARVADOS_KEEP_SERVICES, "
                "or ARVADOS_API_HOST and ARVADOS_API_TOKEN"
            )
        try:
            services = await self.api.services()
            if not services:
                raise InputError(
                    f"{self.api.name} lists no block servers; set ARVADOS_KEEP_SERVICES"
                )
            self._services = services
        finally:
            if self._services:
                self._fresh_until = trio.current_time() + _SERVICES_SECONDS
