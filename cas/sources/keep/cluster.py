"""Opens a Keep tree: from a manifest file, or from a collection on a cluster."""

from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

from cachetools import LRUCache

from cas.cache.roots import RootRecord
from cas.clients.arvados.api import Record, modified_ns
from cas.clients.arvados.connection import Connection
from cas.clients.arvados.identifiers import PORTABLE_DATA_HASH
from cas.clients.arvados.locator import format_locator, portable_data_hash, without_hints
from cas.clients.arvados.manifest import MAX_MANIFEST_BYTES, Manifest
from cas.clients.arvados.signatures import Signatures
from cas.digest import MD5, Digest
from cas.errors import CorruptError, InputError, NotFoundError, OfflineError
from cas.fetching.context import FetchContext
from cas.sources.keep.blocks import BlockServers, OrderedBlocks
from cas.sources.keep.memory import Memory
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

    def __init__(self, context: FetchContext) -> None:
        self._context = context
        self.connection = Connection(context.nursery, context.timeout)
        context.resources.callback(self.connection.close)
        self.memory = Memory(context)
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
        load = partial(run_blocking, partial(_read_manifest_file, path.absolute()))
        text = await load()
        name = await run_blocking(partial(portable_data_hash, text))
        if not self._context.offline:
            await self.connection.services()

        async def same_text() -> bytes:
            return text

        content = await self._content(name, str(path), text, text, load, same_text)
        return KeepDirectory(content, DEFAULT_MTIME_NS), format_locator(name)

    async def open_collection(self, identifier: str) -> CollectionRoot:
        """As it is now. `identifier` is a portable data hash or a UUID."""
        return await self._opening.join(identifier, partial(self._open, identifier)).wait()

    async def _open(self, identifier: str) -> CollectionRoot:
        root = self._roots.get(identifier)
        if root is None or await self._has_changed(identifier, root):
            opener = self._open_cached if self._context.recalls_roots else self._open_on_cluster
            root = self._roots[identifier] = await opener(identifier)
            self._last_opened.append(root)
        return root

    async def _has_changed(self, identifier: str, root: CollectionRoot) -> bool:
        if PORTABLE_DATA_HASH.fullmatch(identifier) or self._context.recalls_roots:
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
        root = await self._root(identifier, name, record, text, signed)
        RootRecord(self._context.cache, "keep", identifier).save(
            {"hash": name.hash.hex(), "size": name.size, "mtime_ns": root.mtime_ns}
            | {"record": record}
        )
        return root

    async def _checked(self, identifier: str, expected: str, signed: bytes) -> tuple[Digest, bytes]:
        text = await run_blocking(partial(without_hints, signed))  # Signatures are secrets.
        name = await self.memory.keep(text)
        if format_locator(name) != expected:
            raise CorruptError(
                f"the manifest of {identifier} does not match its portable data hash"
            )
        return name, text

    async def _open_cached(self, identifier: str) -> CollectionRoot:
        what = f"the collection {identifier}"
        if (known := RootRecord(self._context.cache, "keep", identifier).load()) is None:
            raise OfflineError(what)
        name = MD5.parse(known["hash"], known["size"])
        record = known.get("record", {"portable_data_hash": format_locator(name)})
        return await self._root(identifier, name, record, await self.memory.recall(name, what))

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

        async def load_text() -> bytes:
            try:
                return await self.memory.recall(name, f"the collection {identifier}")
            except OfflineError:
                if self._context.offline:
                    raise
            _, again = await self.connection.api.collection(format_locator(name))
            return (await self._checked(identifier, format_locator(name), again))[1]

        content = await self._content(name, identifier, text, signed, load_signed, load_text)
        return CollectionRoot(content, modified_ns(record), record, load_text)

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
                manifest = self._parsed[name] = await run_blocking(partial(Manifest, text))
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


def _read_manifest_file(path: Path) -> bytes:
    text = read_saved_text(path, MAX_MANIFEST_BYTES)
    # Editors add blank lines at the end. Those hide nothing, unlike a missing newline.
    content = text.rstrip(b" \t\n")
    return content + b"\n" if content and b"\n" in text[len(content) :] else text
