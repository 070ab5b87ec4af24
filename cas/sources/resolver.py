"""From a source's text to its revision: which kind it is, its mirrors, and `directory=`."""

import logging
import os
import re
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

from cas.clients.reapi import qualifiers
from cas.clients.reapi.qualifiers import CHECKSUM, DIRECTORY, DIRECTORY_TYPE, RESOURCE_TYPE
from cas.errors import (
    AddressError,
    CasError,
    DeniedError,
    InputError,
    NoForgeError,
    NoRepositoryError,
    NoSuchRefError,
    NotFoundError,
    OfflineError,
    PageError,
    UntrustedError,
)
from cas.fetching.context import FetchContext
from cas.fetching.notes import asked_once
from cas.fetching.origin_policy import check_scheme
from cas.fetching.retry import first_success, on_disk
from cas.sources import registry
from cas.sources.git.forge_urls import forge_pages
from cas.sources.registry import ARCHIVE, FORGE_PAGE, LOCAL_DIRECTORY, REPOSITORY, WEB_PAGE, Kind
from cas.sources.remedies import remedy_for_qualifier, remedy_for_text
from cas.sources.source import Revision, Source
from cas.sources.spec import SourceSpec
from cas.tree import subdirectory
from cas.util.pages import has_page_name
from cas.util.text import quoted, redacted
from cas.util.urls import is_scp_style, path_of_file_url, scheme_of, split_url

log = logging.getLogger(__name__)

Action = Callable[[Source], Awaitable[Revision]]
OpenAs = Callable[[Kind], Awaitable[Revision]]
NewSource = Callable[[SourceSpec, FetchContext], Source]

_KINDS_OF_PATH = ARCHIVE, LOCAL_DIRECTORY, REPOSITORY  # Notes have a position in this.
_EXTENSION = re.compile(rb"\.[A-Za-z][A-Za-z0-9]{0,7}$")
_GIT_MAY_REACH = AddressError, UntrustedError  # It has settings of its own for proxies and TLS.


class SourceResolver:
    """Opens a source for the mount, `ls`, `cat`, `get` or the server, and keeps its `Source`."""

    def __init__(
        self, spec: SourceSpec, context: FetchContext, own: Mapping[Kind, NewSource] | None = None
    ) -> None:
        """`own` replaces kinds, for a server that unpacks to somewhere other than the cache."""
        self._spec = spec
        self._context = context
        self._own = own or {}
        self._sources: dict[tuple[Kind, str], Source] = {}
        self._forge_pages: set[str] = set()  # The URLs that have turned out to be such.

    async def resolve(self) -> Revision:
        try:
            return await self._open(lambda source: source.resolve())
        except (NotFoundError, AddressError, PageError) as error:
            if not self._context.policy and (remedy := remedy_for_text(self._spec)):
                error.args = (f"{error}; {remedy}",)
            raise

    async def recall(self) -> Revision:
        return await self._open(lambda source: source.recall())

    async def _open(self, action: Action) -> Revision:
        spec = self._spec
        if kind := registry.BY_SCHEME.get(spec.scheme):
            _refuse_unused(source := self._source(kind, spec), kind)
            revision = await action(source)
        elif spec.remote:  # The mirrors and qualifiers are the server's affair.
            falls_back = spec.remote.origin_fallback and spec.asset.has_origin
            kind = registry.WITH_FALLBACK if falls_back else registry.REMOTE_ASSET
            return await action(self._source(kind, spec))
        elif unknown := [name for name in spec.qualifiers if not qualifiers.is_supported(name)]:
            remedy = remedy_for_qualifier(unknown[0])
            raise InputError(f"the qualifier {quoted(unknown[0])} is unknown; {remedy}")
        else:
            revision = await first_success(
                [partial(self._open_address, each, action) for each in spec.addresses()],
                on_passed_over=partial(log.warning, "using a mirror: %s"),
            )
        path = os.fsencode(spec.qualifiers.get(DIRECTORY, ""))
        return replace(revision, root=await subdirectory(revision.root, path))

    def _source(self, kind: Kind, spec: SourceSpec) -> Source:
        if (key := (kind, spec.text)) not in self._sources:
            module = f"cas.sources.{kind.folder}.{kind.module}"
            make = self._own.get(kind) or getattr(import_module(module), kind.class_name)
            self._sources[key] = make(spec, self._context)
        return self._sources[key]

    async def _open_address(self, spec: SourceSpec, action: Action) -> Revision:
        def open_as(kind: Kind) -> Awaitable[Revision]:
            return action(self._source(kind, spec))

        is_git, resource_type = spec.asset.names_repository, spec.qualifiers.get(RESOURCE_TYPE, "")
        spec = replace(spec, text=re.sub(r"(?i)^git\+", "", spec.text))
        text, scheme = spec.text, scheme_of(spec.text)
        if self._context.policy:
            check_scheme(text)
        if scheme in ("http", "https"):
            return await self._open_url(spec, is_git, open_as)
        if is_git:
            return await open_as(REPOSITORY)
        if scheme not in ("", "file") or text.lower().startswith("urn:"):
            raise InputError(
                f"{redacted(text)} needs --remote, to say which server should fetch it"
            )
        if not scheme and not text.startswith("/") and is_scp_style(text):
            return await open_as(REPOSITORY)
        path = Path(path_of_file_url(text) if scheme else text)
        spec = replace(spec, text=str(path))
        find_kind = partial(_kind_of_path, path, resource_type.lower())

        async def look() -> int:
            return _KINDS_OF_PATH.index(await on_disk(find_kind, self._context.timeout, path))

        return await open_as(_KINDS_OF_PATH[await asked_once(f"kind of {path}", path, look)])

    async def _open_url(self, spec: SourceSpec, is_git: bool, open_as: OpenAs) -> Revision:
        """What is really at a URL comes before what a forge would show there."""
        name = qualifiers.file_name_of(spec.text)
        is_download = not is_git and bool({RESOURCE_TYPE, CHECKSUM} & spec.qualifiers.keys())

        def open_itself() -> Awaitable[Revision]:
            if is_git:
                return open_as(REPOSITORY)
            if is_download or split_url(spec.text).query:
                return open_as(ARCHIVE)
            return _open_either(name, open_as)

        # The server fetches what it is asked for, as Bazel would, and a clone sees to itself.
        if self._own or is_download or not (pages := forge_pages(spec.text)):
            return await open_itself()
        # A page about a page cannot be told from it by looking.
        is_alike = has_page_name(name) and pages[0].place != "HEAD"
        if is_alike or spec.text in self._forge_pages:
            with suppress(NoForgeError, OfflineError):
                return await open_as(FORGE_PAGE)
        try:
            return await open_itself()
        except (PageError, NotFoundError, DeniedError, AddressError, OfflineError) as error:
            try:
                revision = await open_as(FORGE_PAGE)
            except NoForgeError as absence:
                is_denied = isinstance(error, DeniedError)
                raise error if is_denied else absence.denial or error from None
        self._forge_pages.add(spec.text)
        return revision


def _refuse_unused(source: Source, kind: Kind) -> None:
    """An option that would be ignored is a mistake."""
    spec = source.spec
    if others := sorted(set(spec.qualifiers) - {DIRECTORY, *source.qualifiers}):
        raise InputError(f"the qualifier {quoted(others[0])} does not apply to {spec}")
    if spec.mirrors:
        raise InputError(f"--mirror does not apply to {spec}")
    if spec.remote and not kind.takes_remote:
        raise InputError(f"--remote does not apply to {spec}")


def _kind_of_path(path: Path, resource_type: str) -> Kind:
    if not os.path.isdir(path):  # It never raises. Opening the path will tell what is wrong.
        return ARCHIVE
    is_bare = os.path.isfile(path / "HEAD") and os.path.isdir(path / "objects")
    if resource_type == DIRECTORY_TYPE or not (is_bare or os.path.lexists(path / ".git")):
        return LOCAL_DIRECTORY
    if not is_bare:
        remedy = f"add -q {RESOURCE_TYPE}={DIRECTORY_TYPE}"
        log.info("showing the last commit; for the files as they are now, %s", remedy)
    return REPOSITORY


async def _open_either(name: bytes, open_as: OpenAs) -> Revision:
    """A URL does not say whether it is a repository. Its name only says which to try first."""
    if name.lower().endswith(b".git"):
        return await open_as(REPOSITORY)
    if _EXTENSION.search(name):
        try:
            return await open_as(ARCHIVE)
        except (PageError, NotFoundError, DeniedError, OfflineError, *_GIT_MAY_REACH) as error:
            try:
                return await open_as(REPOSITORY)
            except CasError:
                if not isinstance(error, PageError):
                    raise error from None
            return await open_as(WEB_PAGE)  # Which is refused, unless it is the file itself.
    try:
        return await open_as(REPOSITORY)
    except (NoRepositoryError, DeniedError, OfflineError) as error:
        try:
            return await open_as(ARCHIVE)
        except (PageError, NotFoundError, DeniedError):
            if isinstance(error, DeniedError):
                raise error from None
            raise
    except NoSuchRefError as error:  # Git takes a site that answers every path for an empty one.
        try:
            return await open_as(ARCHIVE)
        except PageError:
            raise NoSuchRefError(f"{error}, unless it is a web page, such as a login") from None
        except CasError:
            raise error from None
