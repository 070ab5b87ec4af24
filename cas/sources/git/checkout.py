"""What the directories of one commit share: its objects, its submodules and its LFS server."""

import os
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING

from cas.digest import Digest
from cas.errors import concerning
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher, fetcher_for
from cas.fetching.named_entry import NamedEntry
from cas.fetching.origin import Origin
from cas.fetching.origin_policy import check_scheme
from cas.sources.git import local
from cas.sources.git.address import Address
from cas.sources.git.commit_name import CommitName
from cas.sources.git.commits import Commit
from cas.sources.git.settings import Settings, is_false
from cas.sources.git.transport import Transport
from cas.tree import BlobReader, Directory, FixedDirectory

if TYPE_CHECKING:
    from cas.sources.git.file_server import FileServer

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
        server: "FileServer | None" = None,
    ) -> None:
        self.server = server
        self.mtime_ns = commit.time_ns
        self.trees = trees
        self.blobs = blobs
        self.context = context
        self._transport = transport
        self._open_repository = open_repository
        self._submodules: dict[bytes, Directory] = {}
        self._settings: dict[bytes, Settings] = {}
        self._lfs: tuple[Settings, BlobReader] | None = None  # With those that it was made for.

    @property
    def _address(self) -> Address:
        return self._transport.address

    async def _read_settings(self, name: bytes) -> Settings:
        if name not in self._settings:
            entry = (await self.root.list()).get(name)
            settings = Settings()
            if isinstance(entry, NamedEntry) and not entry.is_link:
                text = await entry.content(_MAX_SETTINGS_BYTES)
                with concerning(f"{name.decode()} of {self._address}"):
                    settings = await Settings.parse(text)
            self._settings[name] = settings
        return self._settings[name]

    async def open_submodule(self, path: bytes, commit: str) -> Directory:
        if path not in self._submodules:
            if not (found := await self.submodule(path, commit)):
                return FixedDirectory({})
            self._submodules[path] = await self._open_repository(path, found[1], commit)
        return self._submodules[path]

    async def submodule(self, path: bytes, commit: str) -> tuple[str, Address] | None:
        """Its name, and where to fetch it."""
        found = await self._submodule_at(os.fsdecode(path))
        return (found[0], await self._submodule_address(*found, commit)) if found else None

    async def _submodule_at(self, path: str) -> tuple[str, str] | None:
        """Its name and URL, unless `git clone --recurse-submodules` would leave it empty."""
        listed, own = await self._read_settings(b".gitmodules"), await self._transport.settings()
        name = listed.submodule_names.get(path)
        if name is None or is_false(own.get(f"submodule.{name}.active")):
            return None
        keys = f"submodule.{name}.url", f"submodule.{name}.update"
        url, update = (own.get(key) or listed.get(key) for key in keys)
        return (name, url) if url and update != "none" else None

    async def _submodule_address(self, name: str, url: str, commit: str) -> Address:
        base = self._address
        if path := base.local_path:
            clone = await local.submodule_clone(path, name)
            if clone and await local.commit_named(clone, CommitName.parse(commit)):
                return Address.parse(str(clone))
            if origin := await local.ask(path, "config", "remote.origin.url"):
                base = Address.parse(origin)
        return base.of_submodule(url)

    async def lfs(self, raw_id: bytes, digest: Digest) -> BlobReader:
        """Returns where to read `digest`, at which the blob `raw_id` points."""
        if self.server and self.server.files.lfs_object(raw_id) == digest:
            from cas.sources.git.served_blobs import ServedLfs

            return self.context.shared(ServedLfs, partial(ServedLfs, self.server, self._origin_lfs))
        return await self._origin_lfs()

    async def _origin_lfs(self) -> BlobReader:
        own = await self._transport.settings()
        if self._lfs is None or self._lfs[0] != own:
            # Most repositories need no HTTP client, and start-up time counts.
            from cas.sources.git.lfs import LfsServer, LocalLfs
            from cas.sources.git.lfs_endpoint import server_address
            from cas.sources.git.lfs_session import LfsSession

            transport, context = self._transport, self.context
            listed = await self._read_settings(b".lfsconfig")
            address = server_address(self._address, own, listed)
            if context.policy:
                check_scheme(address.url)
            origin: Origin[Digest]
            if path := address.local_path:
                origin = LocalLfs(path, await local.common_directory(path))
            else:
                new_session = partial(LfsSession, transport, own, context)
                session = context.shared((LfsSession, self._address.url, *own.items), new_session)
                origin = LfsServer(transport, address, session, context)
            self._lfs = own, fetcher_for(origin, context)
        return self._lfs[1]
