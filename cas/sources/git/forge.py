"""Finds the repository, the ref and the path that a page at a forge is about."""

import os
import posixpath
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import quote

from cas.clients.reapi.qualifiers import BRANCH, COMMIT
from cas.errors import (
    AddressError,
    CasError,
    DeniedError,
    InputError,
    NoForgeError,
    NoRepositoryError,
    NotFoundError,
)
from cas.fetching.context import FetchContext
from cas.fetching.last_known import Record, Recorded
from cas.fetching.retry import retrying
from cas.sources.git.address import Address
from cas.sources.git.forge_urls import forge_pages, split_place
from cas.sources.git.transport import BRANCHES_AND_TAGS, Transport
from cas.sources.source import Revision
from cas.sources.spec import SourceSpec
from cas.tree import Directory, FixedDirectory, subdirectory
from cas.util.text import quoted, without_user


class Place(NamedTuple):
    """What a page shows."""

    repository: str  # Without a login.
    ref: str
    path: str

    def repository_for(self, page: SourceSpec) -> SourceSpec:
        """With the login and the options of `page`. A ref among those comes before its own."""
        site = "/".join(page.text.split("/")[:3])
        has_ref = (page.asset.value(COMMIT) or page.asset.value(BRANCH)) is not None
        ref = {} if has_ref or self.ref == "HEAD" else {BRANCH: self.ref}
        text = f"{site}/{self.repository.split('/', 3)[3]}"
        return replace(page, text=text, qualifiers={**page.qualifiers, **ref})

    async def within(self, commit: Revision) -> Revision:
        """A file is shown alone in a directory, as a download is."""
        root = commit.root
        if self.path:
            folder, name = posixpath.split(os.fsencode(self.path))
            try:
                parent = await subdirectory(root, folder)
            except InputError:
                parent = FixedDirectory({})
            if (entry := (await parent.list()).get(name)) is None:
                where = f"{quoted(self.ref)} of {self.repository}"
                raise NotFoundError(f"there is no {quoted(self.path)} in {where}")
            if not isinstance(entry, Directory):
                entry = FixedDirectory({name: entry}, parent.mtime_ns)
            root = entry
        # The branch may be gone by the time that a lock file is used.
        path = quote(os.fsencode(self.path))
        permanent = f"{self.repository.removesuffix('.git')}/tree/{commit.id}/{path}"
        return replace(commit, root=root, exact_source=permanent.rstrip("/"))


class PageLocator(Recorded[Place]):
    """Asks once, and records the answer for use offline."""

    def __init__(self, page: SourceSpec, context: FetchContext) -> None:
        self.context = context
        self.name = str(page)
        self.key = "forge page", without_user(page.text)
        self._page = page
        self._place: Place | None = None

    def is_current(self, known: Record) -> bool:
        return self._place is not None or self._page.asset.value(COMMIT) is not None

    async def open(self, record: Record) -> Place:
        return Place(**record)

    async def ask(self, known: Record | None) -> tuple[Record, Place]:
        self._place = self._place or await self._find(Place(**known) if known else None)
        return self._place._asdict(), self._place

    async def _find(self, known: Place | None) -> Place:
        absence = NoForgeError(f"{self.name} is no page of a repository")
        readings = [(page, url) for page in forge_pages(self._page.text) for url in page.addresses]
        readings.sort(key=lambda each: not known or without_user(each[1]) != known.repository)
        for page, url in readings:
            try:
                refs = await branches_and_tags(replace(self._page, text=url), self.context)
            except DeniedError as error:
                absence.denial = absence.denial or error
                continue
            if refs and not page.shows_files:
                raise CasError(f"{self.name} shows no files; the repository is {without_user(url)}")
            if refs:
                return Place(without_user(url), *split_place(page, refs))
        raise absence


async def branches_and_tags(spec: SourceSpec, context: FetchContext) -> set[str]:
    """Empty if no repository is there. To git, some web pages look like an empty one."""
    transport = Transport(Address.parse(spec.text, spec.asset.headers(0)), context)
    try:
        refs = await retrying(
            lambda timer: transport.list_refs(BRANCHES_AND_TAGS, timer.advance),
            context.timeout,
            transport.name,
        )
    except (NoRepositoryError, AddressError):
        return set()
    return set(refs)
