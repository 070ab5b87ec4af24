"""The Arvados API server: collections, and the list of block servers."""

import json
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

from cas.errors import CasError, DeniedError, InputError, NotFoundError
from cas.fetching.retry import START_UP_ATTEMPTS, Patience, retrying
from cas.fetching.threads import run_blocking
from cas.http.client import HttpClient
from cas.keep.manifest import MAX_MANIFEST_BYTES
from cas.keep.services import Service
from cas.keep.settings import Settings

T = TypeVar("T")


class CollectionRecord(NamedTuple):
    manifest: bytes
    portable_data_hash: str
    modified_ns: int | None


class Api:
    def __init__(self, settings: Settings, http: HttpClient, timeout: float) -> None:
        if not settings.api_host:
            raise InputError("set ARVADOS_API_HOST and ARVADOS_API_TOKEN to reach a cluster")
        self.name = f"https://{settings.api_host}"
        self._headers = settings.authorization
        self._http = http
        self._timeout = timeout

    async def collection(self, identifier: str) -> CollectionRecord:
        try:
            return await self._get(f"collections/{quote(identifier)}", _collection_record)
        except NotFoundError:
            raise NotFoundError(
                f"{self.name} has no collection {identifier} that this token may read"
            ) from None

    async def services(self) -> list[Service]:
        return await self._get("keep_services/accessible", _services)

    async def _get(self, path: str, interpret: Callable[[Any], T]) -> T:
        async def attempt(patience: Patience) -> bytes:
            url = f"{self.name}/arvados/v1/{path}"
            async with self._http.get(url, self._headers, self.name) as response:
                if response.status != 200:
                    raise response.failure()
                return await response.body(MAX_MANIFEST_BYTES, patience.extend)

        try:
            body = await retrying(attempt, self._timeout, self.name, START_UP_ATTEMPTS)
        except DeniedError as error:
            raise DeniedError(f"{error}; check ARVADOS_API_TOKEN") from None
        try:
            return await run_blocking(lambda: interpret(json.loads(body)))
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise CasError(f"{self.name} did not answer {path} as an Arvados server does") from None


def _collection_record(reply: dict[str, Any]) -> CollectionRecord:
    modified = reply.get("modified_at")
    return CollectionRecord(
        reply["manifest_text"].encode(),
        reply["portable_data_hash"],
        round(datetime.fromisoformat(modified).timestamp() * 10**6) * 1000 if modified else None,
    )


def _services(reply: dict[str, Any]) -> list[Service]:
    services = []
    for item in reply["items"]:
        if not (item.get("service_type") or "").startswith("gateway:"):
            scheme = "https" if item["service_ssl_flag"] else "http"
            host = item["service_host"]
            host = f"[{host}]" if ":" in host and not host.startswith("[") else host
            services.append(Service(item["uuid"], f"{scheme}://{host}:{int(item['service_port'])}"))
    return services
