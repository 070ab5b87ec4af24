"""As much of the Arvados API as storing and mounting need: one user, whose home holds all."""

import json
from contextlib import aclosing, nullcontext
from functools import cache
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import trio

from cas.clients.arvados.api import API_PATH, Record
from cas.clients.arvados.identifiers import PORTABLE_DATA_HASH
from cas.clients.arvados.locator import (
    EMPTY_BLOCK,
    format_locator,
    locators_in,
    portable_data_hash,
    with_hints,
    without_hints,
)
from cas.clients.arvados.manifest import Manifest
from cas.errors import InputError
from cas.server.keep.catalog import USER_UUID, Catalog
from cas.server.keep.discovery import CLUSTER_ID
from cas.server.keep.queries import page_of, parameter, selected
from cas.server.keep.signing import Signer, Validity
from cas.server.keep.web import RefusalError, Reply, Request, json_reply
from cas.util.threads import run_blocking

MAX_REQUEST_BYTES = 128 << 20  # As in Arvados.

_MAX_ATTRIBUTE_BYTES = 1 << 20
_CALLS_AT_ONCE = 4  # Each may hold a manifest in memory.
_SETTABLE = {"name": str, "description": str, "properties": dict, "replication_desired": int}
# Acknowledging these without acting on them would lose the client's change.
_UNSUPPORTED = ("replace_files", "replace_segments", "trash_at", "is_trashed", "delete_at")
_USER = {
    "kind": "arvados#user",
    "uuid": USER_UUID,
    "username": "keep",
    "first_name": "Keep",
    "last_name": "user",
    "email": "",
    "is_active": True,
}


class RecordApi:
    """The routes below /arvados/v1/."""

    def __init__(self, catalog: Catalog, signer: Signer) -> None:
        self._catalog = catalog
        self._signer = signer
        self._reads, self._writes = trio.Semaphore(_CALLS_AT_ONCE), trio.Semaphore(_CALLS_AT_ONCE)

    async def answer(self, request: Request, method: str, url: str) -> Reply:
        """`method` is what the request stands for, and `url` where the client found us."""
        is_read = method == "GET"
        limit = _MAX_ATTRIBUTE_BYTES if is_read else MAX_REQUEST_BYTES
        # Slow uploads hold up each other, but no reader.
        async with (
            nullcontext() if is_read else self._writes,
            aclosing(request.chunks(limit)) as chunks,
        ):
            body = b"".join([chunk async for chunk in chunks])
            async with self._reads if is_read else nullcontext():
                return await run_blocking(
                    lambda: json_reply(self._call(request, method, url, body))
                )

    def _call(self, request: Request, method: str, url: str, body: bytes) -> object:
        query = dict(parse_qsl(request.query)) | _parse_body(request, body)
        match method, *unquote(request.path).removeprefix(API_PATH).split("/"):
            case "GET", "collections", identifier:
                return self._get(identifier, query, request.token)
            case "POST", "collections":
                return self._save(None, query, request.token)
            case "PUT" | "PATCH", "collections", uuid:
                return self._save(uuid, query, request.token)
            case "GET", "collections":
                return page_of(self._catalog.records(), query)
            case "GET", "groups", "contents" if query.get("uuid", USER_UUID) == USER_UUID:
                return page_of(self._catalog.records(), query)
            case ("GET", "groups" | "links") | ("GET", "groups", "shared"):
                return page_of([], query) | {"included": []}
            case "GET", "users", name if name in ("current", USER_UUID):
                return _USER
            case "GET", "keep_services", "accessible":
                return {"items": [_service(url)], "items_available": 1}
            case "GET", "config":
                classes = {"default": {"Default": True}}
                return {"ClusterID": CLUSTER_ID, "Collections": {}, "StorageClasses": classes}
        raise RefusalError(404, "this server has only collections, in one home project")

    def _get(self, identifier: str, query: Record, token: str) -> Record:
        if PORTABLE_DATA_HASH.fullmatch(identifier):
            record = {"uuid": identifier, "portable_data_hash": identifier, "trash_at": None}
            return selected(self._with_manifest(record, token), query)
        record = self._catalog.record(identifier)
        is_wanted = selected({"manifest_text": None}, query)
        return selected(self._with_manifest(record, token) if is_wanted else record, query)

    def _with_manifest(self, record: Record, token: str) -> Record:
        sign = cache(lambda block_hash: self._signer.hint(block_hash.decode(), token).encode())
        text = with_hints(self._catalog.manifest(record["portable_data_hash"]), sign)
        return record | {"manifest_text": text.decode()}

    def _save(self, uuid: str | None, query: Record, token: str) -> Record:
        given = parameter(query, "collection", query)  # The attributes may also come bare.
        if not isinstance(given, dict):
            raise RefusalError(422, "the collection is not a JSON object")
        if given.get("owner_uuid") not in (None, USER_UUID):
            raise RefusalError(422, "this server has only the home project")
        for name in _UNSUPPORTED:
            if parameter(query, name) or given.get(name):
                raise RefusalError(422, f"this server does not support {name}")
        if given.get("storage_classes_desired") not in (None, ["default"]):
            raise RefusalError(422, "this server has only the storage class 'default'")
        changes = {name: given[name] for name in _SETTABLE if name in given}
        for name, value in changes.items():
            if not isinstance(value, _SETTABLE[name] | None):
                raise RefusalError(422, f"{name} has the wrong type")
        try:  # One NaN would keep strict clients from parsing any list that has this record.
            size = len(json.dumps(changes, allow_nan=False))
        except ValueError:
            raise RefusalError(422, "JSON has neither NaN nor Infinity") from None
        if size > _MAX_ATTRIBUTE_BYTES:
            raise RefusalError(413, f"the attributes take more than {_MAX_ATTRIBUTE_BYTES:,} bytes")
        manifest = None
        if uuid is None or "manifest_text" in given:
            manifest = self._accepted(given.get("manifest_text") or "", token)
            if given.get("portable_data_hash") not in (
                None,
                format_locator(portable_data_hash(manifest)),
            ):
                raise RefusalError(422, "the portable data hash is not that of the manifest")
        may_rename = parameter(query, "ensure_unique_name") in (True, "True")
        record = self._catalog.save(uuid, changes, manifest, may_rename=may_rename)
        return self._get(record["uuid"], query, token)

    def _accepted(self, text: Any, token: str) -> bytes:
        """Without the signatures, which prove that the client may read each block."""
        try:
            manifest = text.encode()
            Manifest(manifest)
        except (AttributeError, UnicodeError):
            raise RefusalError(422, "the manifest is not UTF-8 text") from None
        except InputError as error:
            raise RefusalError(422, f"the manifest is not valid: {error}") from None
        for block, hints in locators_in(manifest):
            if (
                block != EMPTY_BLOCK
                and self._signer.check(block.hash.hex(), hints, token) is not Validity.VALID
            ):
                raise RefusalError(403, f"the block {format_locator(block)} has no valid signature")
        return without_hints(manifest)


def _parse_body(request: Request, body: bytes) -> Record:
    try:
        if "x-www-form-urlencoded" in request.headers.get("content-type", ""):
            return dict(parse_qsl(body.decode()))
        return {**json.loads(body or b"{}")}
    except (ValueError, TypeError, RecursionError):
        raise RefusalError(400, "the body is neither a JSON object nor a form") from None


def _service(url: str) -> Record:
    address = urlsplit(url)
    return {
        "uuid": f"{CLUSTER_ID}-bi6l4-000000000000000",
        "service_host": address.hostname,
        "service_port": address.port or (443 if address.scheme == "https" else 80),
        "service_ssl_flag": address.scheme == "https",
        "service_type": "disk",
        "read_only": False,
    }
