"""Any digest of a CAS as a path, as in bb_clientd: `INSTANCE/blobs/FUNCTION/KIND/HASH-SIZE`."""

import re
from dataclasses import replace

from cas.clients.reapi.remote import Remote
from cas.digest import FUNCTIONS, Digest, HashFunction
from cas.errors import InputError
from cas.fetching.context import FetchContext
from cas.sources.reapi.server import Server
from cas.tree import Directory, Entry, File, FixedDirectory, Listing

_KINDS = ("file", "executable", "directory", "tree")
_MAX_SEGMENTS = 8


class DigestPaths(Directory):
    """The names so far are the start of an instance name. Any name may come next."""

    may_be_guessed = False

    def __init__(self, remote: Remote, context: FetchContext, names: tuple[str, ...] = ()) -> None:
        self._remote = remote
        self._context = context
        self._names = names

    @property
    def identity(self) -> bytes:
        return f"by-digest {self._remote.address} {self._remote.instance} {self._names}".encode()

    async def list(self) -> Listing:
        """Shows the way to the instance that was configured."""
        own = (*filter(None, self._remote.instance.split("/")), "blobs")
        name = own[len(self._names)] if own[: len(self._names)] == self._names else "blobs"
        entry = await self.find_unlisted(name.encode())
        return Listing([(name.encode(), entry)] if entry else [])

    async def find_unlisted(self, name: bytes) -> Entry | None:
        names = (*self._names, name.decode(errors="replace"))
        try:
            remote = replace(
                self._remote, instance="/".join(names[: -1 if name == b"blobs" else None])
            )
        except InputError:
            return None
        if name != b"blobs":
            is_plausible = len(names) <= _MAX_SEGMENTS and names[-1].encode() == name
            return DigestPaths(self._remote, self._context, names) if is_plausible else None
        return FixedDirectory(
            {
                function.name.encode(): FixedDirectory(
                    {kind.encode(): _Kind(remote, self._context, function, kind) for kind in _KINDS}
                )
                for function in FUNCTIONS.values()
            }
        )


class _Kind(Directory):
    """The digests of one function, each shown as a file, an executable, a directory or a tree."""

    may_be_guessed = False

    def __init__(
        self, remote: Remote, context: FetchContext, function: HashFunction, kind: str
    ) -> None:
        self._remote = remote
        self._context = context
        self._function = function
        self._kind = kind

    @property
    def identity(self) -> bytes:
        return f"{self._remote.address} {self._function} {self._kind}".encode()

    async def list(self) -> Listing:
        return Listing(())

    async def find_unlisted(self, name: bytes) -> Entry | None:
        match = re.fullmatch(rb"([0-9a-f]+)-(0|[1-9][0-9]{0,18})", name)
        try:
            digest: Digest | None = match and self._function.parse(match[1].decode(), int(match[2]))
        except InputError:
            return None
        if digest is None:
            return None
        server = await Server.of(self._remote, self._context)
        await server.greet()
        if self._kind == "directory":
            return server.directory(digest)
        if self._kind == "tree":
            return await server.tree(digest)
        return File(server.blobs, digest, 0o555 if self._kind == "executable" else 0o444)
