"""Git LFS as an origin: a local store, or the batch API."""

import json
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

from cas.clients.http.download import chunks_from
from cas.clients.http.session import Location
from cas.digest import Digest
from cas.errors import CasError, DeniedError, NotFoundError, UnavailableError
from cas.fetching.context import FetchContext
from cas.fetching.origin import Origin, Replica, local_replica
from cas.fetching.receiver import Receiver
from cas.sources.git.address import Address
from cas.sources.git.lfs_endpoint import find_endpoint
from cas.sources.git.lfs_session import AuthenticatedLocation, LfsSession
from cas.sources.git.transport import Transport
from cas.util.chunks import path_chunks
from cas.util.tasks import SharedTasks, run_all
from cas.util.text import quoted
from cas.util.threads import ThreadedChunks
from cas.util.urls import site_of

_JSON = dict.fromkeys(("accept", "content-type"), "application/vnd.git-lfs+json")
_MAX_REPLY_BYTES = 16 << 20
_OBJECTS_PER_REQUEST = 100  # What servers commonly allow.
_DOWNLOADS_AT_ONCE = 8


class LocalLfs(Origin[Digest]):
    """The objects that a repository on this machine has beside it."""

    needs_network = False

    def __init__(self, repository: Path, common_directory: Path) -> None:
        self.name = str(repository)
        self._objects = common_directory / "lfs/objects"

    async def replicas(self, digest: Digest) -> Sequence[Replica]:
        def read_from(offset: int) -> Iterator[bytes]:
            name = digest.hash.hex()
            if not (path := self._objects / name[:2] / name[2:4] / name).is_file():
                raise NotFoundError(f"{self.name} lacks this LFS object; run 'git lfs fetch' there")
            yield from path_chunks(path, offset)

        return [local_replica(self.name, read_from)]


class LfsServer(Origin[Digest]):
    """The objects that a repository's LFS server has."""

    keys_per_batch = 8192
    batch_bytes = 3 << 19

    def __init__(
        self, transport: Transport, address: Address, session: LfsSession, context: FetchContext
    ) -> None:
        """`address` is the server's, over HTTP, or says where to ask for it, over ssh."""
        self.name = f"the LFS server of {transport.name}"
        self._find = partial(find_endpoint, transport, address, session)
        self._session = session
        self._endpoint: Location | None = None
        self._finding: SharedTasks[None, Location] = SharedTasks(context.nursery)

    async def replicas(self, digest: Digest) -> Sequence[Replica]:
        return [Replica(self.name, partial(self._read, digest))]

    @asynccontextmanager
    async def _read(self, digest: Digest, offset: int) -> AsyncIterator[ThreadedChunks]:
        location = (await self._locate([digest]))[digest]
        if isinstance(location, CasError):
            raise location
        async with chunks_from(self._session, location, offset, digest.size) as chunks:
            yield chunks

    async def fetch_batch(self, digests: Sequence[Digest], receiver: Receiver[Digest]) -> None:
        results: dict[Digest, bytes | CasError] = {}

        async def download(digest: Digest, location: Location | CasError) -> None:
            try:
                if isinstance(location, CasError):
                    raise location
                async with self._session.request(location) as response:
                    if response.status != 200:
                        raise response.failure()
                    results[digest] = await response.body(digest.size)
            except CasError as error:
                results[digest] = error

        for start in range(0, len(digests), _OBJECTS_PER_REQUEST):
            located = await self._locate(digests[start : start + _OBJECTS_PER_REQUEST])
            await run_all(
                (partial(download, *each) for each in located.items()), _DOWNLOADS_AT_ONCE
            )
        await receiver.add_all(results)

    async def renew(self, cause: CasError) -> bool:
        if isinstance(cause, DeniedError):
            self._endpoint = None  # A token from ssh may have expired.
        return isinstance(cause, DeniedError)

    async def _locate(self, digests: Sequence[Digest]) -> dict[Digest, Location | CasError]:
        endpoint = self._endpoint or await self._finding.join(None, self._find).wait()
        self._endpoint = endpoint
        objects = [{"oid": digest.hash.hex(), "size": digest.size} for digest in digests]
        body = json.dumps({"operation": "download", "transfers": ["basic"], "objects": objects})
        batch = Location(f"{endpoint.url.rstrip('/')}/objects/batch", endpoint.headers)
        async with self._session.request(
            batch, _JSON, method="POST", body=body.encode()
        ) as response:
            if response.status != 200:
                raise response.failure()
            reply = await response.body(_MAX_REPLY_BYTES)
        try:
            items = {item["oid"]: item for item in json.loads(reply)["objects"]}
            return {each: self._location(items.get(each.hash.hex()), endpoint) for each in digests}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise CasError(f"{batch} did not answer as a Git LFS server does") from None

    def _location(self, item: dict[str, Any] | None, endpoint: Location) -> Location | CasError:
        if item is None:
            return UnavailableError(f"{self.name} left the object out of its reply")
        if item.get("error"):
            return NotFoundError(f"{self.name}: {quoted(str(item['error'].get('message')))}")
        action = item["actions"]["download"]
        is_same_site = site_of(action["href"]) == site_of(endpoint.url)
        inherited = endpoint.headers if is_same_site and not item.get("authenticated") else {}
        own = {name.lower(): str(value) for name, value in (action.get("header") or {}).items()}
        kind = AuthenticatedLocation if item.get("authenticated") else Location
        return kind(action["href"], {**inherited, **own})
