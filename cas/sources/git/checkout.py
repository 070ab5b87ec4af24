"""What the directories of one commit share: its objects, its submodules and its LFS server."""

import os
from collections.abc import Awaitable, Callable

from cas.clients.http.session import HttpSession
from cas.digest import Digest
from cas.errors import CasError, InputError
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher, fetcher_for
from cas.fetching.named_entry import NamedEntry
from cas.fetching.origin import Origin
from cas.sources.git import local, program
from cas.sources.git.address import Address
from cas.sources.git.commits import Commit
from cas.sources.git.lfs import LfsServer, LocalLfs
from cas.sources.git.transport import Transport
from cas.tree import BlobReader, Directory, FixedDirectory

_MAX_SETTINGS_BYTES = 4 << 20


class Checkout:
    """One commit, with the settings that it carries in .gitmodules and .lfsconfig."""

    root: Directory

    def __init__(
        self,
        commit: Commit,
        trees: Fetcher[bytes],
        blobs: Fetcher[bytes],
        transport: Transport,
        open_repository: Callable[[bytes, Address, str], Awaitable[Directory]],
        context: FetchContext,
    ) -> None:
        self.mtime_ns = commit.time_ns
        self.trees = trees
        self.blobs = blobs
        self.context = context
        self._transport = transport
        self._address = transport.address
        self._open_repository = open_repository
        self._submodules: dict[bytes, Directory] = {}
        self._settings: dict[bytes, dict[bytes, bytes]] = {}
        self._lfs: BlobReader | None = None

    async def _read_settings(self, name: bytes) -> dict[bytes, bytes]:
        if name not in self._settings:
            entry = (await self.root.list()).get(name)
            settings = {}
            if isinstance(entry, NamedEntry) and not entry.is_link:
                text = await entry.content(_MAX_SETTINGS_BYTES)
                try:
                    settings = await program.read_settings(text)
                except CasError as error:
                    raise InputError(f"{name.decode()} of {self._address}: {error}") from None
            self._settings[name] = settings
        return self._settings[name]

    async def open_submodule(self, path: bytes, commit: str) -> Directory:
        if path not in self._submodules:
            settings = await self._read_settings(b".gitmodules")
            key = next(
                (k for k, v in settings.items() if k.endswith(b".path") and v.rstrip(b"/") == path),
                b"",
            )
            if not (url := settings.get(key.removesuffix(b"path") + b"url")):
                return FixedDirectory({})  # As in a checkout.
            name = os.fsdecode(key.removeprefix(b"submodule.").removesuffix(b".path"))
            address = await self._submodule_address(name, os.fsdecode(url), commit)
            self._submodules[path] = await self._open_repository(path, address, commit)
        return self._submodules[path]

    async def _submodule_address(self, name: str, url: str, commit: str) -> Address:
        base = self._address
        if path := base.local_path:
            clone = await local.submodule_clone(path, name)
            if clone and await local.commit_named(clone, commit):
                return Address.parse(str(clone))
            if origin := await local.ask(path, "config", "remote.origin.url"):
                base = Address.parse(origin)
        return base.of_submodule(url)

    async def lfs(self) -> BlobReader:
        if self._lfs is None:
            url, path = await self._lfs_url(), self._address.local_path
            origin: Origin[Digest]
            if path and not url:
                origin = LocalLfs(path, await local.common_directory(path))
            else:
                origin = LfsServer(self._transport, url, HttpSession(self.context), self.context)
            self._lfs = fetcher_for(origin, self.context)
        return self._lfs

    async def _lfs_url(self) -> str | None:
        own = await program.run(["git", "config", "lfs.url"], self._transport.environment(None))
        settings = await self._read_settings(b".lfsconfig")
        url = (
            own.output.strip() or settings.get(b"lfs.url") or settings.get(b"remote.origin.lfsurl")
        )
        return os.fsdecode(url) if url else None
