"""Git LFS as an origin: pointers, finding the server, and its batch API."""

import json
import os
import re
import shlex
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

from cas.digest import SHA256, Digest
from cas.errors import CasError, DeniedError, InputError, NotFoundError, UnavailableError
from cas.fetching.context import FetchContext
from cas.fetching.merging import Flights, run_all
from cas.fetching.origin import Origin, Replica
from cas.fetching.threads import ThreadedChunks, run_blocking
from cas.http.download import content_range
from cas.http.web import Location, Web, basic_authorization, site_of
from cas.origins.archives.inputs import file_chunks
from cas.origins.git import program
from cas.origins.git.address import Address
from cas.origins.git.transport import Transport
from cas.text import quoted

POINTER_SIZES = range(100, 1024)

_POINTER = re.compile(
    rb"version https://(?:git-lfs|hawser)\.github\.com/spec/v1\r?\n"
    rb"oid sha256:([0-9a-f]{64})\r?\nsize (\d{1,19})\s*"
)
_JSON = dict.fromkeys(("accept", "content-type"), "application/vnd.git-lfs+json")
_MAX_REPLY_BYTES = 16 << 20
_OBJECTS_PER_REQUEST = 100  # What servers commonly allow.
_DOWNLOADS_AT_ONCE = 8


def pointed_at(content: bytes) -> Digest | None:
    match = _POINTER.fullmatch(content)
    try:
        return match and SHA256.parse(match[1].decode(), int(match[2]))
    except InputError:
        return None


class LocalLfs(Origin):
    """The objects that a repository on this machine has beside it."""

    def __init__(self, repository: Path) -> None:
        self.name = str(repository)
        self._repository = repository

    async def replicas(self, digest: Digest) -> Sequence[Replica]:
        return [Replica(self.name, partial(self._read, digest))]

    @asynccontextmanager
    async def _read(self, digest: Digest, offset: int) -> AsyncIterator[ThreadedChunks]:
        name = digest.hash.hex()
        below = f"lfs/objects/{name[:2]}/{name[2:4]}/{name}"
        paths = (self._repository / below, self._repository / ".git" / below)
        path = await run_blocking(lambda: next(filter(Path.is_file, paths), None))
        if path is None:
            raise NotFoundError(f"{self.name} lacks this LFS object; run 'git lfs fetch' there")
        with path.open("rb") as file:
            yield ThreadedChunks(file_chunks(file.fileno(), offset))


class LfsServer(Origin):
    batch_bytes = 3 << 19

    def __init__(
        self,
        transport: Transport,
        configured_url: str | None,
        web: Web,
        context: FetchContext,
    ) -> None:
        self.name = f"the LFS server of {transport.name}"
        self._transport = transport
        self._configured_url = configured_url
        self._web = web
        self._endpoint: Location | None = None
        self._finding: Flights[None, Location] = Flights(context.nursery)
        self._was_refused = False

    async def replicas(self, digest: Digest) -> Sequence[Replica]:
        return [Replica(self.name, partial(self._read, digest))]

    @asynccontextmanager
    async def _read(self, digest: Digest, offset: int) -> AsyncIterator[ThreadedChunks]:
        location = (await self._locate([digest]))[digest]
        if isinstance(location, CasError):
            raise location
        headers = {"range": f"bytes={offset}-"} if offset else {}
        async with self._web.request(location, headers) as response:
            if response.status not in (200, 206):
                raise response.failure()
            start = content_range(response)[0] if response.status == 206 else 0
            yield ThreadedChunks(_skipping(response.blocking_chunks(), offset - start))

    async def fetch_batch(self, digests: Sequence[Digest]) -> Mapping[Digest, bytes | CasError]:
        results: dict[Digest, bytes | CasError] = {}

        async def download(digest: Digest, location: Location | CasError) -> None:
            try:
                if isinstance(location, CasError):
                    raise location
                async with self._web.request(location) as response:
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
        return results

    async def renew(self, cause: CasError) -> bool:
        """Credentials are asked for only once the server has shown that it wants them."""
        if isinstance(cause, DeniedError):
            self._was_refused, self._endpoint = True, None
        return isinstance(cause, DeniedError)

    async def _locate(self, digests: Sequence[Digest]) -> dict[Digest, Location | CasError]:
        endpoint = self._endpoint = (
            self._endpoint or await self._finding.join(None, self._find_endpoint).wait()
        )
        objects = [{"oid": digest.hash.hex(), "size": digest.size} for digest in digests]
        body = json.dumps({"operation": "download", "transfers": ["basic"], "objects": objects})
        batch = Location(f"{endpoint.url.rstrip('/')}/objects/batch", endpoint.headers)
        async with self._web.request(batch, _JSON, method="POST", body=body.encode()) as response:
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
        return Location(action["href"], {**inherited, **own})

    async def _find_endpoint(self) -> Location:
        address = self._transport.address
        url = self._configured_url
        if url is None and address.ssh and (answer := await self._ask_over_ssh(*address.ssh)):
            return answer
        own = Address.parse(url or _guessed_url(address))
        if not own.is_http:
            raise InputError(f"lfs.url is {quoted(str(own))}; only HTTP and HTTPS are supported")
        is_home = address.is_http and site_of(own.url) == site_of(address.url)
        headers = dict(address.headers) if is_home else {}
        login = own.login or (address.login if is_home else None)
        if login := login or (await self._ask_helpers(own.url) if self._was_refused else None):
            headers["authorization"] = basic_authorization(*login)
        return Location(own.url, headers)

    async def _ask_helpers(self, url: str) -> tuple[str, str] | None:
        command, env = ["git", "credential", "fill"], self._transport.environment(None)
        done = await program.run(command, env, f"url={url}\n\n".encode())
        answer = dict(line.partition("=")[::2] for line in os.fsdecode(done.output).splitlines())
        return None if done.status else (answer.get("username", ""), answer.get("password", ""))

    async def _ask_over_ssh(self, destination: str, port: int | None, path: str) -> Location | None:
        env = self._transport.environment(None)
        configured = await program.run(["git", "config", "core.sshCommand"], env)
        ssh = (
            env.get("GIT_SSH_COMMAND")
            or os.fsdecode(configured.output).strip()
            or shlex.quote(env.get("GIT_SSH", "ssh"))
        )
        remote = shlex.join(["git-lfs-authenticate", path, "download"])
        arguments = [*(["-p", str(port)] if port else []), destination, remote]
        done = await program.run(["sh", "-c", f'{ssh} "$@"', "ssh", *arguments], env)
        try:
            answer = json.loads(done.output)
            url = answer.get("href") or _guessed_url(self._transport.address)
            return Location(url, {name.lower(): v for name, v in answer.get("header", {}).items()})
        except (ValueError, AttributeError):
            return None  # The server lacks the command, and the usual guess may work.


def _guessed_url(address: Address) -> str:
    url = re.sub(r"^git://([^/:]+)(:\d+)?", r"https://\1", address.url)
    if address.ssh:
        destination, _, path = address.ssh
        url = f"https://{destination.rpartition('@')[2]}/{path.lstrip('/')}"
    return url.rstrip("/").removesuffix(".git") + ".git/info/lfs"


def _skipping(chunks: Iterator[bytes], count: int) -> Iterator[bytes]:
    """For a server that ignores Range."""
    for chunk in chunks:
        yield chunk[count:]
        count = max(0, count - len(chunk))
