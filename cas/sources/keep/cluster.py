"""Opens a manifest: from a file, or from a collection on a cluster."""

from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

from cachetools import LRUCache

from cas.clients.arvados.api import Record, modified_ns
from cas.clients.arvados.connection import Connection
from cas.clients.arvados.identifiers import PORTABLE_DATA_HASH
from cas.clients.arvados.locator import (
    format_locator,
    parse_locator,
    portable_data_hash,
    without_hints,
)
from cas.clients.arvados.manifest import MAX_MANIFEST_BYTES, Manifest
from cas.clients.arvados.settings import Settings
from cas.clients.arvados.signatures import Signatures
from cas.digest import MD5, Digest
from cas.errors import CorruptError, InputError, NotFoundError, OfflineError
from cas.fetching.context import FetchContext
from cas.fetching.last_known import Recorded
from cas.fetching.notes import asked_once, is_replaying
from cas.fetching.retry import on_disk
from cas.sources.keep.answers import keep_text, recall_text
from cas.sources.keep.blocks import BlockServers, OrderedBlocks
from cas.sources.keep.tree import CollectionRoot, Content, KeepDirectory
from cas.tree import DEFAULT_MTIME_NS
from cas.util.tasks import SharedTasks
from cas.util.text import read_saved_text
from cas.util.threads import run_blocking

Load = Callable[[], Awaitable[bytes]]

_PARSED_BYTES = 128 << 20  # Of manifest text, as for arv-mount's --directory-cache.
_MANIFEST_OVERHEAD = 2048
_ROOTS_HELD = 16


class Cluster:
    """The collections that are in use, each parsed once however it is reached."""

    def __init__(self, settings: Settings, context: FetchContext) -> None:
        self._context = context
        self.connection = Connection(settings, context.nursery, context.timeout)
        context.resources.callback(self.connection.close)
        self._roots: WeakValueDictionary[str, CollectionRoot] = WeakValueDictionary()
        # A mount of one directory does not hold its root, which spares fetching it all again.
        self._last_opened: deque[CollectionRoot] = deque(maxlen=_ROOTS_HELD)
        self._opening: SharedTasks[str, CollectionRoot] = SharedTasks(context.nursery)
        self._contents: WeakValueDictionary[Digest, Content] = WeakValueDictionary()
        self._parsed: LRUCache[Digest, Manifest] = LRUCache(
            _PARSED_BYTES,
            getsizeof=lambda each: min(each.size + _MANIFEST_OVERHEAD, _PARSED_BYTES // 2),
        )
        self._parsing: SharedTasks[Digest, Manifest] = SharedTasks(context.nursery)

    async def open_manifest_file(self, path: Path) -> tuple[KeepDirectory, str]:
        """And its portable data hash."""
        load = partial(on_disk, partial(_read_manifest_file, path), self._context.timeout, path)
        text = await asked_once("manifest", path, load)
        name = await run_blocking(portable_data_hash, text)
        if not self._context.offline and not is_replaying():
            await self.connection.services()

        async def same_text() -> bytes:
            return text

        content = await self._content(name, str(path), text, text, load, same_text)
        return KeepDirectory(content, DEFAULT_MTIME_NS), format_locator(name)

    async def open_collection(self, identifier: str, *, recall: bool) -> CollectionRoot:
        """As it is now, or was last known. `identifier` is a portable data hash or a UUID."""
        collection = _Collection(identifier, self, self._context)
        if recall or is_replaying():
            return await collection.recall()
        return await self._opening.join(identifier, collection.resolve).wait()

    async def on_cluster(self, identifier: str) -> CollectionRoot:
        root = self._roots.get(identifier)
        if root is None or await self._has_changed(identifier, root):
            root = await self._open_on_cluster(identifier)
        return root

    async def _has_changed(self, identifier: str, root: CollectionRoot) -> bool:
        if PORTABLE_DATA_HASH.fullmatch(identifier):
            return False
        now = await self.connection.api.collection_version(identifier)
        return any(now.get(k) != root.record.get(k) for k in ("portable_data_hash", "modified_at"))

    async def _open_on_cluster(self, identifier: str) -> CollectionRoot:
        record, signed = await self.connection.api.collection(identifier)
        if PORTABLE_DATA_HASH.fullmatch(identifier):
            # The rest of such a record is from any one of the collections with this content.
            record = {"uuid": identifier, "portable_data_hash": identifier}
        name, text = await self._checked(identifier, record["portable_data_hash"], signed)
        await self.connection.services()
        return await self._root(identifier, name, record, text, signed)

    async def _checked(self, identifier: str, expected: str, signed: bytes) -> tuple[Digest, bytes]:
        text = await run_blocking(without_hints, signed)  # Signatures are secrets.
        name = await keep_text(text, self._context)
        if format_locator(name) != expected:
            raise CorruptError(
                f"the manifest of {identifier} does not match its portable data hash"
            )
        return name, text

    async def in_cache(self, identifier: str, name: Digest, record: Record) -> CollectionRoot:
        if (root := self._roots.get(identifier)) and root.record == record:
            return root
        if is_replaying():
            text = await self._text(identifier, name)
        else:
            text = recall_text(name, f"the collection {identifier}", self._context)
        return await self._root(identifier, name, record, text)

    async def _text(self, identifier: str, name: Digest) -> bytes:
        """Returns a manifest from the cache, or else from the cluster."""
        try:
            return recall_text(name, f"the collection {identifier}", self._context)
        except OfflineError:
            if self._context.offline:
                raise
        _, again = await self.connection.api.collection(format_locator(name))
        return (await self._checked(identifier, format_locator(name), again))[1]

    async def _root(
        self,
        identifier: str,
        name: Digest,
        record: Record,
        text: bytes,
        signed: bytes | None = None,
    ) -> CollectionRoot:
        async def load_signed() -> bytes:
            with suppress(NotFoundError):
                return (await self.connection.api.collection(format_locator(name)))[1]
            # That version is gone, but the present one may share blocks with it.
            return (await self.connection.api.collection(identifier))[1]

        load_text = partial(self._text, identifier, name)
        content = await self._content(name, identifier, text, signed, load_signed, load_text)
        root = CollectionRoot(content, modified_ns(record), record, load_text)
        self._roots[identifier] = root
        self._last_opened.append(root)
        return root

    async def _content(
        self,
        name: Digest,
        label: str,
        text: bytes,
        signed: bytes | None,
        load_signed: Load,
        load_text: Load,
    ) -> Content:
        async def parse(text: bytes | None) -> Manifest:
            text = await load_text() if text is None else text
            try:
                manifest = self._parsed[name] = await run_blocking(Manifest, text)
            except InputError as error:
                raise InputError(f"{label} is not a valid manifest: {error}") from None
            return manifest

        async def parsed(text: bytes | None = None) -> Manifest:
            known = self._parsed.get(name)
            return known or await self._parsing.join(name, partial(parse, text)).wait()

        if (content := self._contents.get(name)) is None:
            order = list((await parsed(text)).blocks)
            signatures = Signatures(load_signed, self._context.nursery)
            if signed is not None:
                await signatures.adopt(signed)
            servers = BlockServers(self.connection, signatures, self._context.statistics)
            blocks = OrderedBlocks(servers, self._context, order)
            content = self._contents[name] = Content(name, blocks, parsed)
        return content


class _Collection(Recorded[CollectionRoot]):
    """Which manifest and which record an identifier stands for."""

    def __init__(self, identifier: str, cluster: Cluster, context: FetchContext) -> None:
        self.name = f"the collection {identifier}"
        self.key = "keep", identifier
        self.context = context
        self._identifier = identifier
        self._cluster = cluster

    async def ask(self, known: Record | None) -> tuple[Record, CollectionRoot]:
        root = await self._cluster.on_cluster(self._identifier)
        name, _ = parse_locator(root.record["portable_data_hash"].encode())
        return {"hash": name.hash.hex(), "size": name.size, "record": root.record}, root

    async def open(self, known: Record) -> CollectionRoot:
        name = MD5.parse(known["hash"], known["size"])
        record = known.get("record", {"portable_data_hash": format_locator(name)})
        return await self._cluster.in_cache(self._identifier, name, record)


def _read_manifest_file(path: Path) -> bytes:
    text = read_saved_text(path, MAX_MANIFEST_BYTES)
    # Editors add blank lines at the end. Those hide nothing, unlike a missing newline.
    content = text.rstrip(b" \t\n")
    return content + b"\n" if content and b"\n" in text[len(content) :] else text
