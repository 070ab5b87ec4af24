"""Opens a Keep tree: from a manifest file, or from a collection on a cluster."""

import os
import re
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from cas.cache.blocks import encode
from cas.cache.roots import RootRecord
from cas.digest import MD5
from cas.errors import CorruptError, InputError, OfflineError
from cas.fetching.blobs import Blobs
from cas.fetching.context import FetchContext
from cas.fetching.threads import run_blocking
from cas.http.client import HttpClient
from cas.keep.api import Api
from cas.keep.blocks import BlockServers, Hints
from cas.keep.locator import format_locator, portable_data_hash, without_hints
from cas.keep.manifest import MAX_MANIFEST_BYTES, Manifest
from cas.keep.services import Service, services_from_urls
from cas.keep.settings import load_settings
from cas.keep.tree import Collection, KeepDirectory
from cas.text import quoted, read_saved_text
from cas.tree import DEFAULT_MTIME_NS, Directory, read_whole, subdirectory

_PORTABLE_DATA_HASH = re.compile(r"[0-9a-f]{32}\+[0-9]{1,12}")
_COLLECTION_UUID = re.compile(r"[0-9a-z]{5}-4zz18-[0-9a-z]{15}")


class Cluster:
    """Whatever the ARVADOS_* settings lead to: an API server, block servers, or both."""

    def __init__(self, context: FetchContext) -> None:
        self._context = context
        self._settings = load_settings()
        self._http = HttpClient(context.timeout, verify=not self._settings.insecure)
        context.resources.callback(self._http.close)

    @property
    def _api(self) -> Api:
        return Api(self._settings, self._http, self._context.timeout)

    async def open_manifest_file(self, path: Path) -> Directory:
        load = partial(run_blocking, partial(_read_manifest_file, path.absolute()))
        return await self._open(await load(), str(path), load, DEFAULT_MTIME_NS)

    async def open_collection(self, text: str) -> Directory:
        """`text` is a portable data hash or a UUID, and perhaps a directory inside."""
        identifier, _, path = text.partition("/")
        identifier = identifier.lower()
        is_hash = bool(_PORTABLE_DATA_HASH.fullmatch(identifier))
        if not is_hash and not _COLLECTION_UUID.fullmatch(identifier):
            raise InputError(
                f"{quoted(identifier)} is neither a portable data hash (MD5+SIZE) "
                "nor a collection's UUID (zzzzz-4zz18-...)"
            )
        record = RootRecord(self._context.cache, "keep", identifier)
        if self._context.offline:
            root = await self._open_cached(identifier, record)
        else:
            root = await self._open_on_cluster(identifier, is_hash, record)
        return await subdirectory(root, os.fsencode(path))

    async def _open_on_cluster(
        self, identifier: str, is_hash: bool, record: RootRecord
    ) -> Directory:
        collection = await self._api.collection(identifier)
        expected = identifier if is_hash else collection.portable_data_hash
        # Signatures are secrets, so the cache gets the text without them.
        digest, records = await run_blocking(
            lambda: encode(MD5, without_hints(collection.manifest))
        )
        if format_locator(digest) != expected:
            raise CorruptError(
                f"the manifest of {identifier} does not match its portable data hash"
            )

        async def load() -> bytes:
            return (await self._api.collection(expected)).manifest

        mtime_ns = DEFAULT_MTIME_NS if is_hash else collection.modified_ns or DEFAULT_MTIME_NS
        root = await self._open(collection.manifest, identifier, load, mtime_ns)
        for each in records:
            self._context.cache.put_nowait([each])
            await self._context.cache.wait_for_room()
        record.save({"hash": digest.hash.hex(), "size": digest.size, "mtime_ns": mtime_ns})
        return root

    async def _open_cached(self, identifier: str, record: RootRecord) -> Directory:
        if (root := record.load()) is None:
            raise OfflineError(f"the collection {identifier}")

        async def load() -> bytes:
            blobs = await self._blobs({}, load)
            return await read_whole(
                blobs, MD5.parse(root["hash"], root["size"]), MAX_MANIFEST_BYTES
            )

        return await self._open(await load(), identifier, load, root["mtime_ns"])

    async def _open(
        self, text: bytes, name: str, reload: Callable[[], Awaitable[bytes]], mtime_ns: int
    ) -> Directory:
        try:
            manifest = await run_blocking(partial(Manifest, text))
        except InputError as error:
            raise InputError(f"{name} is not a valid manifest: {error}") from None
        collection = Collection(await self._blobs(manifest.hints, reload), mtime_ns)
        name_of_content = await run_blocking(partial(portable_data_hash, text))
        identity = b"k%d %b" % (mtime_ns, name_of_content.key)
        return KeepDirectory(collection, manifest.root, identity)

    async def _blobs(self, hints: Hints, reload: Callable[[], Awaitable[bytes]]) -> Blobs:
        async def fresh_hints() -> Hints:
            return (await run_blocking(partial(Manifest, await reload()))).hints

        servers = BlockServers(
            self._settings, self._http, await self._services(), hints, fresh_hints
        )
        return Blobs(servers, self._context)

    async def _services(self) -> list[Service]:
        if self._settings.service_urls or self._context.offline:
            return services_from_urls(self._settings.service_urls)
        if not self._settings.api_host:
            raise InputError(
                "no block servers are known; set ARVADOS_KEEP_SERVICES, "
                "or ARVADOS_API_HOST and ARVADOS_API_TOKEN"
            )
        services = await self._api.services()
        if not services:
            raise InputError(f"{self._api.name} lists no block servers; set ARVADOS_KEEP_SERVICES")
        return services


def _read_manifest_file(path: Path) -> bytes:
    text = read_saved_text(path, MAX_MANIFEST_BYTES)
    # Editors add blank lines at the end. Those hide nothing, unlike a missing newline.
    content = text.rstrip(b" \t\n")
    return content + b"\n" if content and b"\n" in text[len(content) :] else text
