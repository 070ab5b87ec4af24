"""The document from which Arvados's Python SDK learns what it may call."""

from typing import Any

from cas.clients.arvados.api import API_PATH

CLUSTER_ID = "zzzzz"

_LISTING = {
    "filters": "array",
    "order": "array",
    "select": "array",
    "limit": "integer",
    "offset": "integer",
    "count": "string",
    "distinct": "boolean",
}
_ONE = {"select": "array"}
# Each method's verb, path below its resource, and query parameters.
_GET, _LIST = ("GET", "/{uuid}", _ONE), ("GET", "", _LISTING)
_METHODS: dict[str, dict[str, tuple[str, str, dict[str, str]]]] = {
    "collections": {
        "get": _GET,
        "list": _LIST,
        "create": ("POST", "", _ONE | {"ensure_unique_name": "boolean"}),
        "update": ("PUT", "/{uuid}", _ONE),
    },
    "groups": {
        "get": _GET,
        "list": _LIST,
        "contents": ("GET", "/contents", _LISTING | {"uuid": "string"}),
        "shared": ("GET", "/shared", _LISTING | {"include": "string"}),
    },
    "links": {"list": _LIST},
    "users": {"get": _GET, "current": ("GET", "/current", {})},
    "keep_services": {"accessible": ("GET", "/accessible", {})},
}


def discovery_document(url: str, signature_ttl: int) -> dict[str, Any]:
    resources = {
        resource: {"methods": {name: _method(resource, name, *how) for name, how in own.items()}}
        for resource, own in _METHODS.items()
    }
    resources["configs"] = {"methods": {"get": _method("config", "get", "GET", "", {})}}
    return {
        "kind": "discovery#restDescription",
        "name": "arvados",
        "version": "v1",
        "rootUrl": f"{url}/",
        "servicePath": API_PATH[1:],
        "uuidPrefix": CLUSTER_ID,
        "blobSignatureTtl": signature_ttl,
        "defaultCollectionReplication": 1,
        "schemas": {"Record": {"id": "Record", "type": "object"}},
        "resources": resources,
    }


def _method(
    resource: str, name: str, verb: str, path: str, query: dict[str, str]
) -> dict[str, Any]:
    parameters: dict[str, Any] = {
        key: {"type": kind, "location": "query"} for key, kind in query.items()
    }
    if "{uuid}" in path:
        parameters["uuid"] = {"type": "string", "location": "path", "required": True}
    return {
        "id": f"arvados.{resource}.{name}",
        "path": resource + path,
        "httpMethod": verb,
        "parameters": parameters,
        "response": {"$ref": "Record"},
    } | ({} if verb == "GET" else {"request": {"$ref": "Record"}})
