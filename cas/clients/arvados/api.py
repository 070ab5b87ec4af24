"""The Arvados API server: collections, projects, tags and the list of block servers."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, TypeVar
from urllib.parse import quote, urlencode

from cas.clients.arvados.identifiers import USER, is_project
from cas.clients.arvados.locator import unsigned
from cas.clients.arvados.manifest import MAX_MANIFEST_BYTES
from cas.clients.arvados.services import Service
from cas.clients.arvados.settings import Settings
from cas.clients.http.client import HttpClient, Response
from cas.errors import CasError, DeniedError, InputError, NotFoundError
from cas.fetching.retry import StallTimer, retrying, stall_limit
from cas.tree import DEFAULT_MTIME_NS, representable
from cas.util.text import printable
from cas.util.threads import run_blocking

T = TypeVar("T")
Record = dict[str, Any]
Filter = tuple[str, str, object]

DISCOVERY_PATH = "/discovery/v1/apis/arvados/v1/rest"
API_PATH = "/arvados/v1/"
MAX_PAGE_ITEMS = 1000

_MAX_LISTED = 200_000
_MAX_ERROR_BYTES = 64 << 10
_SHOWN_ERROR_LENGTH = 200
_PROJECT_CLASSES = ["project", "filter"]
_IS_PROJECT: Filter = ("groups.group_class", "in", _PROJECT_CLASSES)  # Other kinds pass it.
_KINDS = ["arvados#group", "arvados#collection"]
_LISTED = ["uuid", "name", "modified_at"]
_REMEDIES = {
    "WRONG_VERSION_NUMBER": "if it has no TLS, start ARVADOS_API_HOST with http://",
    "certificate is not trusted": "set SSL_CERT_FILE, or ARVADOS_API_HOST_INSECURE=1",
}


def modified_ns(record: Record) -> int:
    try:
        seconds = datetime.fromisoformat(record["modified_at"]).timestamp()
    except (KeyError, TypeError, ValueError):
        return DEFAULT_MTIME_NS
    return representable(round(seconds * 10**6) * 1000)


class Api:
    """Calls to one cluster's API server, with paging and retries."""

    def __init__(self, settings: Settings, http: HttpClient, timeout: float) -> None:
        if not settings.api_url:
            raise InputError("set ARVADOS_API_HOST and ARVADOS_API_TOKEN to reach a cluster")
        self.name = settings.api_url
        self._headers = settings.authorization
        self._http = http
        self._timeout = timeout

    async def collection(self, identifier: str) -> tuple[Record, bytes]:
        """The record, and apart from it the signed manifest."""

        def split(record: Record) -> tuple[Record, bytes]:
            manifest = record.pop("manifest_text").encode()
            return _having("portable_data_hash")(record), manifest

        return await self._one("collection", "collections", identifier, split)

    async def collection_version(self, uuid: str) -> Record:
        """Enough to tell whether it has changed, without the manifest."""
        select = ["portable_data_hash", "modified_at"]
        return await self._one("collection", "collections", uuid, _having(select[0]), select=select)

    async def project(self, uuid: str) -> Record:
        resource = "users" if USER.fullmatch(uuid) else "groups"
        return await self._one("project", resource, uuid, _having("uuid"))

    async def current_user(self) -> Record:
        return await self._call("users/current", _having("uuid"))

    async def contents(self, project: str) -> list[Record]:
        """Subprojects, then collections. The server orders only within one kind."""
        listed: list[Record] = []
        for kind in _KINDS:
            filters = [("uuid", "is_a", kind), _IS_PROJECT]
            items, _ = await self._list("groups/contents", filters, uuid=project, select=_LISTED)
            listed += map(_as_listed, items)
        return listed

    async def contents_named(self, project: str, names: Sequence[str]) -> list[Record]:
        """The start of what `contents` has under these names."""
        items = await self._call(
            "groups/contents",
            lambda page: list(map(_as_listed, page["items"])),
            uuid=project,
            filters=[("uuid", "is_a", _KINDS), _IS_PROJECT, ("name", "in", names)],
            select=_LISTED,
            order=["uuid asc"],
            count="none",
        )
        return sorted(items, key=lambda item: not is_project(item["uuid"]))

    async def shared(self) -> list[Record]:
        """The owners of what is shared with the user, or else the projects themselves."""
        filters = [("group_class", "in", _PROJECT_CLASSES)]
        projects, included = await self._list("groups/shared", filters, include="owner_uuid")
        owners = {owner["uuid"]: owner for owner in included}
        known = {*owners, *(project["uuid"] for project in projects)}
        return [*owners.values(), *(p for p in projects if p.get("owner_uuid") not in known)]

    async def tags(self) -> list[str]:
        filters = [("link_class", "=", "tag"), ("name", "!=", "")]
        links, _ = await self._list("links", filters, "name", select=["name"], distinct=True)
        return [link["name"] for link in links]

    async def tagged(self, tag: str) -> list[str]:
        filters = [
            ("link_class", "=", "tag"),
            ("name", "=", tag),
            ("head_uuid", "is_a", "arvados#collection"),
        ]
        links, _ = await self._list("links", filters, select=["uuid", "head_uuid"])
        return sorted({str(link.get("head_uuid")) for link in links})

    async def find_collections(
        self, filters: Sequence[Filter], fields: Sequence[str]
    ) -> list[Record]:
        return (await self._list("collections", filters, select=["uuid", *fields]))[0]

    async def create_collection(self, record: Record, *, may_rename: bool) -> Record:
        """One attempt. The reply leaves out the manifest, which may be large."""
        body = await run_blocking(lambda: json.dumps({"collection": record}).encode())
        fields = ["uuid", "name", "portable_data_hash"]
        return await self._call(
            "collections", _having(*fields), body, ensure_unique_name=may_rename, select=fields
        )

    async def services(self) -> list[Service]:
        return await self._call("keep_services/accessible", _services)

    async def default_replicas(self) -> int:
        return await self._call(
            DISCOVERY_PATH, lambda reply: int(reply.get("defaultCollectionReplication", 2))
        )

    async def slash_substitute(self) -> str | None:
        """What stands for "/" in a record's name. Empty if the cluster allows none there."""

        def interpret(config: Record) -> str | None:
            value = config.get("Collections", {}).get("ForwardSlashNameSubstitution")
            return None if value is None else str(value)

        return await self._configured(interpret)

    async def storage_classes(self) -> dict[str, bool]:
        """For each, whether it is a default. Empty if the cluster does not say."""

        def interpret(config: Record) -> dict[str, bool]:
            classes = config.get("StorageClasses") or {}
            return {name: bool((each or {}).get("Default")) for name, each in classes.items()}

        return await self._configured(interpret)

    async def _configured(self, interpret: Callable[[Record], T]) -> T:
        try:
            return await self._call("config", interpret)
        except NotFoundError:
            return interpret({})

    async def _one(
        self, kind: str, resource: str, name: str, interpret: Callable[[Any], T], **query: object
    ) -> T:
        try:
            return await self._call(f"{resource}/{quote(name)}", interpret, None, **query)
        except NotFoundError:
            raise NotFoundError(
                f"{self.name} has no {kind} {name} that this token may read"
            ) from None

    async def _list(
        self, path: str, filters: Sequence[Filter], key: str = "uuid", /, **query: object
    ) -> tuple[list[Record], list[Record]]:
        """All items and what was included with them. Only an empty page is the last."""

        def interpret(page: Record) -> tuple[list[Record], list[Record]]:
            included = list(map(_having("uuid"), page.get("included") or ()))
            return list(map(_having(key), page["items"])), included

        query |= {"order": [f"{key} asc"], "limit": MAX_PAGE_ITEMS, "count": "none"}
        items: list[Record] = []
        included: list[Record] = []
        while len(items) <= _MAX_LISTED:
            after = [(key, ">", items[-1][key])] if items else []
            page, more = await self._call(
                path, interpret, None, filters=[*filters, *after], **query
            )
            if not page:
                return items, included
            if items and page[-1][key] == items[-1][key]:
                raise CasError(f"{self.name} sent the same page of {path} twice")
            items += page
            included += more
        raise InputError(f"{self.name} lists more than the limit of {_MAX_LISTED:,} entries")

    async def _call(
        self, path: str, interpret: Callable[[Any], T], body: bytes | None = None, **query: object
    ) -> T:
        words = {k: v if isinstance(v, str) else json.dumps(v) for k, v in query.items()}
        url = self.name + (path if path.startswith("/") else API_PATH + path)
        url += f"?{urlencode(words)}" if words else ""
        method = "GET" if body is None else "POST"
        headers = self._headers | ({"Content-Type": "application/json"} if body else {})

        async def attempt(timer: StallTimer) -> bytes:
            async with self._http.request(method, url, headers, self.name, body) as response:
                if response.status != 200:
                    raise await _failure(response)
                return await response.body(MAX_MANIFEST_BYTES, timer.advance)

        try:
            if body:  # A second POST could create a second record.
                with stall_limit(self._timeout, self.name) as timer:
                    reply = await attempt(timer)
            else:
                reply = await retrying(attempt, self._timeout, self.name)
        except CasError as error:
            remedies = [remedy for cause, remedy in _REMEDIES.items() if cause in str(error)]
            error.args = ("; ".join([str(error), *remedies]),)
            raise
        try:
            return await run_blocking(lambda: interpret(json.loads(reply)))
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise CasError(f"{self.name} did not answer {path} as an Arvados server does") from None


async def _failure(response: Response) -> CasError:
    error = response.failure()
    if response.status == 401:
        return DeniedError(f"{error}; check ARVADOS_API_TOKEN")
    with suppress(CasError, ValueError, LookupError, TypeError, RecursionError):
        cause = str(json.loads(await response.body(_MAX_ERROR_BYTES))["errors"][0])
        error.args = (f"{error}: {printable(unsigned(cause)[:_SHOWN_ERROR_LENGTH])}",)
    return error


def _having(*fields: str) -> Callable[[Record], Record]:
    def checked(record: Record) -> Record:
        if not all(isinstance(record[field], str) for field in fields):
            raise TypeError
        return record

    return checked


def _as_listed(item: Record) -> Record:
    return {key: _having("uuid")(item).get(key) for key in _LISTED}


def _services(reply: Record) -> list[Service]:
    services = []
    for item in reply["items"]:
        scheme = "https" if item["service_ssl_flag"] else "http"
        host = item["service_host"]
        host = f"[{host}]" if ":" in host and not host.startswith("[") else host
        url = f"{scheme}://{host}:{int(item['service_port'])}"
        is_gateway = (item.get("service_type") or "").startswith("gateway:")
        is_writable = not (is_gateway or item.get("read_only"))
        services.append(Service(item["uuid"], url, is_writable, is_gateway))
    return services
