"""A repository, or what one of its web pages shows, as a source: each revision is a commit."""

import os
from dataclasses import replace
from functools import partial
from hashlib import sha256
from typing import TYPE_CHECKING

from cas.clients.reapi.qualifiers import BRANCH, CANONICAL_ID, CHECKSUM, COMMIT
from cas.errors import InputError
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher, fetcher_for
from cas.fetching.last_known import Record
from cas.fetching.retry import retrying
from cas.sources.git import objects
from cas.sources.git.address import Address
from cas.sources.git.bare import BareRepository
from cas.sources.git.checkout import Checkout
from cas.sources.git.commit_name import CommitName
from cas.sources.git.commits import Commit, Commits, Found
from cas.sources.git.forge import PageLocator, Place
from cas.sources.git.transport import Transport
from cas.sources.git.tree import GitDirectory
from cas.sources.source import RecordedSource, Revision, Source
from cas.sources.spec import SourceSpec
from cas.tree import Directory
from cas.util.text import quoted

if TYPE_CHECKING:
    from cas.sources.git.file_server import FileServer

MAX_SUBMODULE_DEPTH = 16


class GitSource(RecordedSource):
    """One ref of one repository."""

    def __init__(
        self,
        spec: SourceSpec,
        context: FetchContext,
        address: Address | None = None,
        depth: int = 0,
        clone: BareRepository | None = None,
        kept: BareRepository | None = None,
        server: "FileServer | None" = None,
    ) -> None:
        """A submodule is given its `address`. Commits are fetched into `clone`, or into the cache.

        Objects are first looked for in `kept`, which is only read. Files come from `server`.
        """
        super().__init__(spec, context)
        asset = spec.asset
        if CHECKSUM in asset.qualifiers:
            raise InputError(f"{CHECKSUM} does not apply to a git repository; name a commit")
        # With both, the commit decides: a branch may have moved on since.
        given = (asset.value(COMMIT), asset.value(BRANCH), "HEAD")
        self.ref = ref = CommitName.parse(next(each for each in given if each is not None))
        # A server asks only once its own record is too old, and then to see that a login holds.
        self._checks_login = bool(context.policy) and ref.is_id and not depth
        self.is_fixed = ref.is_id and not self._checks_login
        self._address = address = address or Address.parse(spec.text, asset.headers(0))
        self._depth = depth
        self.name = f"{quoted(ref.text)} of {address}"
        if ref.needs_reflog and not address.local_path:
            raise InputError(f"{self.name} needs a reflog, which only a local repository shows")
        self.key = "git", address.url, ref.text, asset.scope
        self.needs_network = not address.local_path
        self.transport = Transport(address, context, is_for_clone=bool(clone or kept))
        self._kept = kept
        self.server = server
        self.commits = Commits(self.transport, lambda: clone or self._cached_clone(), context)

    def _cached_clone(self) -> BareRepository:
        folder = sha256(os.fsencode(f"{self._address.url} {self.spec.asset.scope}")).hexdigest()
        return BareRepository(self.context.hold_folder(f"git-{folder[:32]}") / "clone.git")

    async def fetch(self, known: Record | None) -> Record:
        last = Found(Commit(*known["commit"]), known.get("start", "")) if known else None
        last = None if self._checks_login else last
        found = await retrying(
            lambda timer: self.commits.find(self.ref, timer.advance, last),
            self.context.timeout,
            self.transport.name,
        )
        return {"commit": found.commit, "start": found.start}

    def blobs(self, commit: Commit) -> objects.Blobs:
        return objects.Blobs(self.transport, self._kept, self.commits, commit.id, self.context)

    def checkout(self, commit: Commit) -> Checkout:
        context = self.context
        parts = self.transport, self._kept, self.commits, commit.id, context
        trees = fetcher_for(objects.Trees(*parts), context)
        if server := self.server:
            from cas.sources.git.served_blobs import ServedBlobs  # Slow to import, with protobuf.

            served = partial(ServedBlobs, self.blobs(commit), server, trees, context)
            blobs: Fetcher[bytes] = context.shared(ServedBlobs, served)
        else:
            blobs = fetcher_for(self.blobs(commit), context)
        checkout = Checkout(
            commit, trees, blobs, self.transport, self._open_submodule, context, server
        )
        checkout.root = GitDirectory(checkout, bytes.fromhex(commit.tree))
        return checkout

    async def open(self, record: Record) -> Revision:
        commit, context = Commit(*record["commit"]), self.context
        root = self.checkout(commit).root
        exact = self._at(self._address, commit.id, context, self._depth)
        if exact.load(context.cache) is None:  # By which a lock file asks for it.
            exact.save(record)
        return Revision(root, commit.id, exact_qualifiers={COMMIT: commit.id})

    def _at(self, address: Address, commit: str, context: FetchContext, depth: int) -> "GitSource":
        spec = replace(self.spec, qualifiers={COMMIT: commit, CANONICAL_ID: self.spec.asset.scope})
        return GitSource(spec, context, address, depth)

    async def _open_submodule(self, path: bytes, address: Address, commit: str) -> Directory:
        if self._depth == MAX_SUBMODULE_DEPTH:
            raise InputError(f"submodules are nested deeper than {MAX_SUBMODULE_DEPTH}")
        inner = self._at(address, commit, self.context.part(path), self._depth + 1)
        with self.context.opening():
            return (await inner.resolve()).root


class ForgePageSource(Source):
    """The commit, directory or file that a page at a forge shows."""

    def parse(self) -> None:
        self._locator = PageLocator(self.spec, self.context)
        self._sources: dict[Place, GitSource] = {}

    async def resolve(self) -> Revision:
        place = await self._locator.resolve()
        return await place.within(await self._source(place).resolve())

    async def recall(self) -> Revision:
        place = await self._locator.recall()
        return await place.within(await self._source(place).recall())

    def _source(self, place: Place) -> GitSource:
        if place not in self._sources:
            self._sources[place] = GitSource(place.repository_for(self.spec), self.context)
        return self._sources[place]
