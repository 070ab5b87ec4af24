"""Opens one commit of a repository."""

import os
import time
from hashlib import sha256

from cas.cache.roots import RootRecord
from cas.clients.http.session import HttpSession
from cas.clients.reapi.qualifiers import BRANCH, COMMIT, Asset
from cas.errors import CasError, InputError, OfflineError
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher
from cas.fetching.named_entry import NamedEntry
from cas.fetching.retry import retrying
from cas.sources.git import local, objects, program
from cas.sources.git.address import Address
from cas.sources.git.clone import Clone
from cas.sources.git.commits import COMMIT_ID, Commit, Commits, check_ref
from cas.sources.git.lfs import LfsServer, LocalLfs
from cas.sources.git.transport import Transport
from cas.sources.git.tree import Checkout, GitDirectory
from cas.tree import BlobReader, Directory, FixedDirectory, Resolution
from cas.util.text import quoted

MAX_SUBMODULE_DEPTH = 16

_MAX_SETTINGS_BYTES = 4 << 20


async def open_repository(
    address: Address, asset: Asset, session: HttpSession, context: FetchContext
) -> Resolution:
    # With both, the commit decides: a branch may have moved on since.
    given = (asset.value(COMMIT), asset.value(BRANCH), "HEAD")
    ref = next(each for each in given if each is not None)
    repository = Repository(address, session, context, asset)
    root = await repository.open(ref)
    return Resolution(root, repository.commit.id, exact_qualifiers={COMMIT: repository.commit.id})


class Repository:
    commit: Commit
    _root: Directory

    def __init__(
        self,
        address: Address,
        session: HttpSession,
        context: FetchContext,
        asset: Asset,
        depth: int = 0,
    ) -> None:
        self._address = address
        self._session = session
        self._context = context
        self._asset = asset
        self._depth = depth
        self._transport = Transport(address, context)
        name = sha256(os.fsencode(f"{address.url} {asset.scope}")).hexdigest()[:32]
        self._clone = Clone(context.hold_folder(f"git-{name}") / "clone.git")
        self._commits = Commits(self._transport, self._clone, context)
        self._submodules: dict[bytes, Directory] = {}
        self._settings: dict[bytes, dict[bytes, bytes]] = {}
        self._lfs: BlobReader | None = None

    async def open(self, ref: str) -> Directory:
        check_ref(ref)
        ref = ref.lower() if COMMIT_ID.fullmatch(ref) else ref
        started = time.time()
        known = self._known(ref)
        commit = self.commit = known or await retrying(
            lambda timer: self._commits.fetch(ref, timer.advance),
            self._context.timeout,
            self._transport.name,
        )
        parts = self._transport, self._clone, self._commits, commit.id, self._context
        checkout = Checkout(
            Fetcher(objects.Trees(*parts), self._context),
            Fetcher(objects.Blobs(*parts), self._context),
            self._lfs_objects,
            self._open_submodule,
            commit.time_ns,
            self._context,
        )
        self._root = GitDirectory(checkout, bytes.fromhex(commit.tree))
        await self._root.list()  # A root that cannot be read must not replace one that can.
        if known is None:
            self._record(ref).save({"commit": commit, "time": started})
        if self._record(commit.id).load() is None:  # By which a lock file asks for it.
            self._record(commit.id).save({"commit": commit, "time": started})
        return self._root

    def _record(self, ref: str) -> RootRecord:
        return RootRecord(self._context.cache, "git", self._address.url, ref, self._asset.scope)

    def _known(self, ref: str) -> Commit | None:
        root = self._record(ref).load()
        must_recall = self._context.recalls_roots and not self._address.local_path
        if root and (must_recall or COMMIT_ID.fullmatch(ref) or self._asset.accepts(root["time"])):
            return Commit(*root["commit"])
        if self._context.offline and must_recall:
            raise OfflineError(f"{quoted(ref)} of {self._address}")
        return None

    async def _read_settings(self, name: bytes) -> dict[bytes, bytes]:
        if name not in self._settings:
            entry = (await self._root.list()).get(name)
            settings = {}
            if isinstance(entry, NamedEntry) and not entry.is_link:
                text = await entry.content(_MAX_SETTINGS_BYTES)
                try:
                    settings = await program.read_settings(text)
                except CasError as error:
                    raise InputError(f"{name.decode()} of {self._address}: {error}") from None
            self._settings[name] = settings
        return self._settings[name]

    async def _open_submodule(self, path: bytes, commit: str) -> Directory:
        if path not in self._submodules:
            settings = await self._read_settings(b".gitmodules")
            key = next(
                (k for k, v in settings.items() if k.endswith(b".path") and v.rstrip(b"/") == path),
                b"",
            )
            if not (url := settings.get(key.removesuffix(b"path") + b"url")):
                return FixedDirectory({})  # As in a checkout.
            if self._depth == MAX_SUBMODULE_DEPTH:
                raise InputError(f"submodules are nested deeper than {MAX_SUBMODULE_DEPTH}")
            name = os.fsdecode(key.removeprefix(b"submodule.").removesuffix(b".path"))
            address = await self._submodule_address(name, os.fsdecode(url), commit)
            inner = Repository(address, self._session, self._context, self._asset, self._depth + 1)
            self._submodules[path] = await inner.open(commit)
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

    async def _lfs_objects(self) -> BlobReader:
        if self._lfs is None:
            url, path = await self._lfs_url(), self._address.local_path
            if path and not url:
                blobs = Fetcher(LocalLfs(path, await local.common_directory(path)), self._context)
            else:
                server = LfsServer(self._transport, url, self._session, self._context)
                blobs = Fetcher(server, self._context)
            self._lfs = self._lfs or blobs
        return self._lfs

    async def _lfs_url(self) -> str | None:
        own = await program.run(["git", "config", "lfs.url"], self._transport.environment(None))
        settings = await self._read_settings(b".lfsconfig")
        url = (
            own.output.strip() or settings.get(b"lfs.url") or settings.get(b"remote.origin.lfsurl")
        )
        return os.fsdecode(url) if url else None
