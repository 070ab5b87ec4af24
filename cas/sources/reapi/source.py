"""Trees on a REAPI server: by URI, or by the digest of a Directory or a Tree."""

import logging
from dataclasses import replace
from functools import partial

import trio

from cas.clients.reapi.qualifiers import file_name_of
from cas.digest import FUNCTIONS, HashFunction
from cas.errors import InputError, ungrouped
from cas.fetching.last_known import Record
from cas.sources.reapi.assets import AssetClient, Resolved
from cas.sources.reapi.blob_checks import check_blob
from cas.sources.reapi.by_digest import DigestPaths
from cas.sources.reapi.server import Server
from cas.sources.source import RecordedSource, Revision, Source
from cas.sources.spec import DIGESTS_NAME
from cas.tree import File, FixedDirectory
from cas.util.tasks import SharedTask

log = logging.getLogger(__name__)

_Answer = tuple[HashFunction, AssetClient, Resolved]


class _OnServer(Source):
    """A source that has a `--remote`."""

    def parse(self) -> None:
        if self.spec.remote is None:
            scheme = self.spec.scheme
            raise InputError(f"{scheme}: needs --remote, to say which server has the content")
        self._remote = self.spec.remote
        self._function = FUNCTIONS.get(self.spec.digest_function or "")


class DigestSource(_OnServer):
    """`cas:HASH/SIZE` and `tree:HASH/SIZE`; and `cas:`, in which any digest is a path."""

    async def resolve(self) -> Revision:
        if self.spec.text.lower() != "cas:":
            await (await Server.of(self._remote, self.context)).greet()
        return await self.recall()

    async def recall(self) -> Revision:
        if self.spec.text.lower() == "cas:":
            by_digest = DigestPaths(self._remote, self.context)
            return Revision(FixedDirectory({DIGESTS_NAME.encode(): by_digest}))
        server = await Server.of(self._remote, self.context)
        digest = server.parse_digest(self.spec.rest, self._function)
        root = await server.tree(digest) if self.spec.scheme == "tree" else server.directory(digest)
        return Revision(root, self.spec.rest.lower())


class AssetSource(RecordedSource, _OnServer):
    """Whatever a Remote Asset server fetches for a URI."""

    def parse(self) -> None:
        super().parse()
        remote, function = self._remote, self._function and self._function.name
        self.key = "asset", remote.identity, remote.instance, function, self.spec.asset.identity

    def is_current(self, known: Record) -> bool:
        return False  # Only the server knows the age of what it gave.

    async def fetch(self, known: Record | None) -> Record:
        server = await Server.of(self._remote, self.context)
        function, client, (digest, is_directory, _) = await self._greet_and_ask(server)
        digest = await server.identify(digest, function)
        server.storage.refetch = partial(client.refetch, is_directory=is_directory)
        record: Record = {
            "function": digest.function.name,
            "hash": digest.hash.hex(),
            "size": digest.size,
            "is_directory": is_directory,
            "is_checked": True,
        }
        if not is_directory and not record.items() <= (known or {}).items():
            await check_blob(self.spec.asset, digest, server.blobs, self.context.progress)
        return record

    async def _greet_and_ask(self, server: Server) -> _Answer:
        """Both at once, on the guess that the server has the best digest function, as most do."""

        async def ask(function: HashFunction) -> _Answer:
            client = await self._client(server, function)
            return function, client, await client.resolve()

        guess = self._function or server.functions()[0]
        answer: SharedTask[_Answer] = SharedTask()
        with ungrouped():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(answer.run, partial(ask, guess))
                await server.greet()
                if (function := self._function or server.functions()[0]) is not guess:
                    nursery.cancel_scope.cancel()
        return await (answer.wait() if function is guess else ask(function))

    async def _client(self, server: Server, function: HashFunction) -> AssetClient:
        asset = replace(self.spec.asset, preferred_age=self.preferred_age)
        return AssetClient(await server.asset_channel(), asset, function, self.spec.fetch_timeout)

    async def open(self, record: Record) -> Revision:
        server = await Server.of(self._remote, self.context)
        digest = FUNCTIONS[record["function"]].parse(record["hash"], record["size"])
        if server.storage.refetch is None and not self.context.offline:
            client = await self._client(server, digest.function)
            server.storage.refetch = partial(client.refetch, is_directory=record["is_directory"])
        revision = f"{digest.hash.hex()}/{digest.size}"
        if record["is_directory"]:
            return Revision(server.directory(digest), revision, f"cas:{revision}")
        if not record.get("is_checked"):  # 0.1.0 took the server's word.
            await check_blob(self.spec.asset, digest, server.blobs, self.context.progress)
        log.info("%s has %s only as a file, not as a directory", server.channel.name, self.name)
        only = {file_name_of(self.spec.text): File(server.blobs, digest)}
        return Revision(FixedDirectory(only), revision)
