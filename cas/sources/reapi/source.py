"""Trees on a REAPI server: by URI, or by the digest of a Directory or a Tree."""

import logging
from dataclasses import replace
from functools import partial

import trio

from cas.clients.reapi.qualifiers import CHECKSUM, COMMIT, file_name_of, pinned
from cas.digest import FUNCTIONS, SHA256, HashFunction
from cas.errors import InputError, ungrouped
from cas.fetching.integrity import format_checksum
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


class OutputsSource(_OnServer):
    """`outputs:` has no tree of its own. Bazel fills it, through the daemon of a mount."""

    async def resolve(self) -> Revision:
        raise InputError("outputs: can only be mounted; read Bazel's outputs in the mount")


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
        function, client, resolved = await self._greet_and_ask(server)
        digest = await server.identify(resolved.digest, function)
        server.storage.refetch = partial(client.refetch, is_directory=resolved.is_directory)
        record = _record_of(resolved._replace(digest=digest)) | {"is_checked": True}
        if not resolved.is_directory and not record.items() <= (known or {}).items():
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
        def keep(last_known: Resolved) -> None:
            self.save(_record_of(last_known))

        channel, spec = await server.asset_channel(), self.spec
        return AssetClient(channel, spec.asset, function, spec.fetch_timeout, keep)

    async def open(self, record: Record) -> Revision:
        server = await Server.of(self._remote, self.context)
        server.note_offer()
        digest = FUNCTIONS[record["function"]].parse(record["hash"], record["size"])
        if server.storage.refetch is None and not self.context.offline:
            client = await self._client(server, digest.function)
            server.storage.refetch = partial(client.refetch, is_directory=record["is_directory"])
        name = f"{digest.hash.hex()}/{digest.size}"
        if record["is_directory"]:
            revision = Revision(server.directory(digest), name, f"cas:{name}", tree_digest=name)
            return self._named(revision, record)
        if not record.get("is_checked"):  # 0.1.0 took the server's word.
            await check_blob(self.spec.asset, digest, server.blobs, self.context.progress)
        log.info("%s has %s only as a file, not as a directory", server.channel.name, self.name)
        only = {file_name_of(self.spec.text): File(server.files, digest)}
        return self._named(Revision(FixedDirectory(only), name), record)

    def _named(self, revision: Revision, record: Record) -> Revision:
        """Names it as its origin would. A push has no origin, and so keeps its digest."""
        exact: dict[str, str] = record.get("exact", {})
        aliases = {revision.id, *exact.values(), self.spec.qualifiers.get(CHECKSUM, revision.id)}
        if not exact or record["is_pushed"]:
            return replace(revision, aliases=aliases)
        spec = replace(self.spec, qualifiers=pinned(self.spec.qualifiers, exact))
        locked = AssetSource(spec, self.context)  # By which a lock file asks for it.
        if locked.load(self.context.cache) is None:
            locked.save(record)
        [name] = exact.values()
        return replace(
            revision, id=name, exact_source=None, exact_qualifiers=exact, aliases=aliases
        )


def _record_of(resolved: Resolved) -> Record:
    digest, exact = resolved.digest, resolved.exact
    if not resolved.is_directory and digest.function is SHA256 and COMMIT not in exact:
        exact = {CHECKSUM: format_checksum(SHA256, digest.hash)}
    return {
        "function": digest.function.name,
        "hash": digest.hash.hex(),
        "size": digest.size,
        "is_directory": resolved.is_directory,
        "exact": dict(exact),
        "is_pushed": resolved.is_pushed,
    }
