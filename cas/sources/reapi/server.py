"""The connection to a REAPI server, which all that a source has on it shares."""

import re
from functools import partial

from trio.lowlevel import checkpoint

from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.directories import DirectoryStore, ReapiDirectory, open_tree_message
from cas.clients.reapi.get_tree import GetTreeStore
from cas.clients.reapi.liveness import Liveness
from cas.clients.reapi.protos.storage_pb2 import CacheCapabilities, DigestFunction
from cas.clients.reapi.remote import Remote
from cas.clients.reapi.storage import Storage, get_capabilities
from cas.digest import BLAKE3, FUNCTIONS, SHA256, Digest, HashFunction
from cas.errors import CasError, InputError, UnsupportedError
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher
from cas.fetching.notes import is_replaying, noted
from cas.fetching.retry import first_success, on_disk
from cas.sources.reapi.stand_in import StandIn
from cas.tree import BlobReader, Directory
from cas.util.text import quoted


async def _connect(remote: Remote, context: FetchContext) -> Channel:
    connect = partial(Channel, remote, context.timeout)  # It reads the files for TLS.
    channel = await on_disk(connect, context.timeout, "a file for TLS")
    context.resources.callback(channel.close)
    return channel


class Server:
    """A connection to a server, and the trees that can be opened through it."""

    def __init__(self, channel: Channel, remote: Remote, context: FetchContext) -> None:
        self.channel = channel
        self._remote = remote
        self._assets = None if remote.assets else channel
        self._context = context
        self._offered: CacheCapabilities | None = None
        self.storage = Storage(channel, context.statistics)
        self.blobs = Fetcher(self.storage, context)
        self._liveness = [Liveness(self._own_channel, context.nursery)]
        self._liveness += [Liveness(self.asset_channel, context.nursery)] if remote.assets else []
        self.stand_in = (
            StandIn(self.blobs, self._liveness[0], context) if remote.origin_fallback else None
        )
        self.files: BlobReader = self.stand_in or self.blobs
        self._directories = (
            DirectoryStore(self.files)
            if context.offline
            else GetTreeStore(self.files, channel, context)
        )

    @classmethod
    async def of(cls, remote: Remote, context: FetchContext) -> "Server":
        """One for each context, however often it is asked for. It is not contacted yet."""
        servers: dict[Remote, Server] = context.shared(Server, dict)
        if remote not in servers:
            servers.setdefault(remote, cls(await _connect(remote, context), remote, context))
        return servers[remote]

    async def greet(self) -> None:
        """Learn what it offers. Until then, only what every server has is used."""
        if self._offered is None and not self._context.recalls and not is_replaying():
            self._use(await get_capabilities(self.channel))
        self.note_offer()

    def note_offer(self) -> None:
        """A replay does not greet, and so learns from the notes what the server offers."""
        offer = noted("offer", None if self._offered is None else self._offered.SerializeToString())
        if offer is not None and self._offered is None and not self._context.offline:
            self._use(CacheCapabilities.FromString(offer))

    def _use(self, offered: CacheCapabilities) -> None:
        self._offered = offered
        self.storage.use(offered)
        if offered.split_blob_support:
            self.storage.use_splitting(self._context)

    async def wait_until_down(self) -> CasError:
        """Returns the cause, once the CAS or its Remote Asset service does not answer."""
        return await first_success([each.wait_until_down for each in self._liveness], checkpoint)

    async def _own_channel(self) -> Channel:
        return self.channel

    async def asset_channel(self) -> Channel:
        self._assets = self._assets or await _connect(self._remote.asset_service, self._context)
        return self._assets

    async def identify(self, digest: Digest, asked: HashFunction) -> Digest:
        """Some versions of BuildBuddy fetch with BLAKE3 when asked to, but call it SHA-256."""
        if (digest.function, asked) != (SHA256, BLAKE3) or BLAKE3 not in self.functions():
            return digest
        is_sha256 = SHA256 in self.functions() and (
            digest.size == 0 or await self.channel.retrying(lambda _: self.storage.has(digest))
        )
        return digest if is_sha256 else BLAKE3.parse(digest.hash.hex(), digest.size)

    def directory(self, digest: Digest) -> Directory:
        return ReapiDirectory(self._directories, digest)

    async def tree(self, digest: Digest) -> Directory:
        return await open_tree_message(self.blobs, digest)

    def functions(self) -> list[HashFunction]:
        """The digest functions that both sides know, best first."""
        if not self._offered or not self._offered.digest_functions:
            return list(FUNCTIONS.values())
        shared = [
            function
            for function in FUNCTIONS.values()
            if DigestFunction.Value.Value(wire.function_name(function))
            in self._offered.digest_functions
        ]
        if not shared:
            raise UnsupportedError(
                f"{self.channel.name} offers none of the digest functions {', '.join(FUNCTIONS)}"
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
            for candidate in (*self.functions(), *FUNCTIONS.values())
            if 2 * len(candidate.empty_hash) == len(hex_hash)
            and (size == 0) == (candidate.empty_hash.hex() == hex_hash.lower())
        ]
        # Offline there is no server to say whether 64 digits are SHA-256 or BLAKE3.
        cached = [digest for digest in fitting if self.blobs.is_local(digest)]
        return (cached or fitting or [SHA256.parse(hex_hash, size)])[0]
