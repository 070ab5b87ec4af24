"""Opens a tree that is on a REAPI server: by URI, Directory digest or Tree digest."""

import logging
import re
from collections.abc import Awaitable, Callable
from contextlib import closing
from functools import partial
from typing import TypeVar

from cas.cache.roots import RootRecord
from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.directories import DirectoryStore, ReapiDirectory, open_tree_message
from cas.clients.reapi.get_tree import GetTreeStore
from cas.clients.reapi.protos.storage_pb2 import CacheCapabilities, DigestFunction
from cas.clients.reapi.qualifiers import Asset, file_name_of
from cas.clients.reapi.remote import Remote
from cas.clients.reapi.storage import Storage, get_capabilities
from cas.digest import FUNCTIONS, SHA256, Digest, HashFunction
from cas.errors import InputError, OfflineError, UnsupportedError
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher
from cas.fetching.retry import retrying
from cas.sources.reapi.assets import AssetClient, Resolved
from cas.tree import Directory, File, FixedDirectory, Resolution
from cas.util.text import quoted

log = logging.getLogger(__name__)

T = TypeVar("T")


class Server:
    """A connection to a server, and the trees that can be opened through it."""

    def __init__(
        self, remote: Remote, channel: Channel, offered: CacheCapabilities, context: FetchContext
    ) -> None:
        self._remote = remote
        self._channel = channel
        self._context = context
        self._offered = list(offered.digest_functions)
        self._storage = Storage(channel, context.statistics)
        self._storage.use(offered)
        if offered.split_blob_support:
            self._storage.use_splitting(context)
        self.blobs = Fetcher(self._storage, context)
        self._directories = (
            DirectoryStore(self.blobs)
            if context.offline
            else GetTreeStore(self.blobs, channel, context)
        )

    @classmethod
    async def connect(cls, remote: Remote, context: FetchContext) -> "Server":
        """Once for each context, however often it is asked."""
        servers: dict[Remote, Server] = context.shared(Server, dict)
        if remote not in servers:
            channel = context.shared(
                (Channel, remote),
                lambda: context.resources.enter_context(closing(Channel(remote, context.timeout))),
            )
            offered = CacheCapabilities()
            if not context.recalls_roots:
                offered = await _persist(
                    partial(get_capabilities, channel), context.timeout, channel
                )
            servers.setdefault(remote, cls(remote, channel, offered, context))
        return servers[remote]

    def directory(self, digest: Digest) -> Directory:
        return ReapiDirectory(self._directories, digest)

    async def tree(self, digest: Digest) -> Directory:
        return await open_tree_message(self.blobs, digest)

    async def open_asset(
        self, asset: Asset, function: HashFunction | None, fetch_timeout: float
    ) -> Resolution:
        record = RootRecord(
            self._context.cache,
            "asset",
            self._channel.name,
            self._remote.instance,
            function and function.name,
            asset.identity,
        )
        if self._context.recalls_roots:
            if (root := record.load()) is None:
                raise OfflineError(str(asset))
            digest = FUNCTIONS[root["function"]].parse(root["hash"], root["size"])
            return self._show(Resolved(digest, root["is_directory"]), asset)

        client = AssetClient(self._channel, asset, function or self._candidates()[0], fetch_timeout)
        # The client has its own deadline, for each of its two methods.
        resolved = await _persist(client.resolve, 2 * fetch_timeout + 10, self._channel)
        digest, is_directory = resolved
        self._storage.refetch = partial(client.refetch, is_directory=is_directory)
        resolution = self._show(resolved, asset)
        await resolution.root.list()  # A root that cannot be read must not replace one that can.
        record.save(
            {
                "function": digest.function.name,
                "hash": digest.hash.hex(),
                "size": digest.size,
                "is_directory": is_directory,
            }
        )
        return resolution

    def _show(self, resolved: Resolved, asset: Asset) -> Resolution:
        digest = resolved.digest
        revision = f"{digest.hash.hex()}/{digest.size}"
        if resolved.is_directory:
            return Resolution(self.directory(digest), revision, f"cas:{revision}")
        log.info("%s has %s only as a file, not as a directory", self._channel.name, asset)
        root = FixedDirectory({file_name_of(asset.uris[0]): File(self.blobs, digest)})
        return Resolution(root, revision)

    def _candidates(self) -> list[HashFunction]:
        """The digest functions that both sides know, best first."""
        if not self._offered:
            return list(FUNCTIONS.values())
        shared = [
            function
            for function in FUNCTIONS.values()
            if DigestFunction.Value.Value(wire.function_name(function)) in self._offered
        ]
        if not shared:
            raise UnsupportedError(
                f"{self._channel.name} offers none of the digest functions {', '.join(FUNCTIONS)}"
            )
        return shared

    def parse_digest(self, text: str, function: HashFunction | None) -> Digest:
        match = re.fullmatch(r"([0-9a-fA-F]+)/([0-9]{1,19})", text)
        if match is None:
            raise InputError(f"{quoted(text)} is not a digest; write it as HASH/SIZE")
        hex_hash, size = match[1], int(match[2])
        if function is not None:
            return function.parse(hex_hash, size)
        fitting = [
            candidate.parse(hex_hash, size)
            for candidate in (*self._candidates(), *FUNCTIONS.values())
            if 2 * len(candidate.empty_hash) == len(hex_hash)
            and (size == 0) == (candidate.empty_hash.hex() == hex_hash.lower())
        ]
        # Offline there is no server to say whether 64 digits are SHA-256 or BLAKE3.
        cached = [digest for digest in fitting if self.blobs.is_local(digest)]
        return (cached or fitting or [SHA256.parse(hex_hash, size)])[0]


async def _persist(call: Callable[[], Awaitable[T]], timeout: float, channel: Channel) -> T:
    return await retrying(lambda _: call(), timeout, channel.name)
