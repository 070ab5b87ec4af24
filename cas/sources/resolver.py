"""The embedded fetcher: from URIs and Remote Asset qualifiers to a tree."""

import logging
import os
import re
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.parse import unquote_to_bytes

from cas.clients.http.session import HttpSession, Location, split_url
from cas.clients.reapi.qualifiers import (
    BRANCH,
    CHECKSUM,
    COMMIT,
    DIRECTORY,
    RESOURCE_TYPE,
    Asset,
    file_name_of,
    is_supported,
)
from cas.errors import CasError, DeniedError, InputError, NotFoundError, OfflineError, PageError
from cas.fetching.context import FetchContext
from cas.fetching.origin_policy import check_scheme
from cas.sources.git.address import URL_SCHEME, Address, is_scp_style
from cas.tree import Resolution, subdirectory
from cas.util.text import quoted, redacted

log = logging.getLogger(__name__)

GIT_TYPE = "application/x-git"
DIRECTORY_TYPE = "inode/directory"

_EXTENSION = re.compile(rb"\.[A-Za-z][A-Za-z0-9]{0,7}$")


OpenDownload = Callable[[Location, Asset], Awaitable[Resolution]]


def names_repository(uri: str, asset: Asset) -> bool:
    """Whether the request itself says so. Other HTTP URLs may turn out to be one too."""
    has_ref = asset.value(BRANCH) is not None or asset.value(COMMIT) is not None
    kind = asset.qualifiers.get(RESOURCE_TYPE, "").lower()
    return has_ref or kind == GIT_TYPE or uri.lower().startswith(("git+", "git://", "ssh://"))


class Fetcher:
    def __init__(self, context: FetchContext, open_download: OpenDownload | None = None) -> None:
        """`open_download` is for a caller that unpacks to somewhere other than the cache."""
        self._context = context
        self._open_download = open_download or self._open_archive
        self._session = HttpSession(context)

    async def open(self, asset: Asset) -> Resolution:
        """From the first of the URIs that works."""
        for name in asset.qualifiers:
            if not is_supported(name):
                raise InputError(
                    f"the qualifier {quoted(name)} is unknown; only a --remote may take it"
                )
        failures: list[CasError] = []
        for index in range(len(asset.uris)):
            try:
                resolution = await self._open_uri(asset, index)
            except CasError as error:
                failures.append(error)
                continue
            for failure in failures:
                log.warning("using a mirror: %s", failure)
            path = os.fsencode(asset.qualifiers.get(DIRECTORY, ""))
            return replace(resolution, root=await subdirectory(resolution.root, path))
        failures[0].args = ("; ".join(dict.fromkeys(map(str, failures))),)
        raise failures[0]

    async def _open_uri(self, asset: Asset, index: int) -> Resolution:
        uri = asset.uris[index]
        kind = asset.qualifiers.get(RESOURCE_TYPE, "").lower()
        is_git = names_repository(uri, asset)
        uri = uri[4:] if uri.lower().startswith("git+") else uri
        if self._context.policy:
            check_scheme(uri)
        scheme = match[1].lower() if (match := URL_SCHEME.match(uri)) else ""
        as_git = partial(self._open_git, uri, asset, index)
        if is_git:
            return await as_git()
        if scheme in ("http", "https"):
            location = Location(scheme + uri[len(scheme) :], asset.headers(index))
            as_download = partial(self._open_download, location, asset)
            if kind or CHECKSUM in asset.qualifiers or split_url(uri).query:
                return await as_download()
            as_page = partial(self._open_archive, location, asset, allow_page=True)
            is_own = self._open_download == self._open_archive
            return await _open_either(
                file_name_of(uri), as_git, as_download, as_page if is_own else None
            )
        if scheme not in ("", "file") or uri.lower().startswith("urn:"):
            raise InputError(f"{redacted(uri)} needs --remote, to say which server should fetch it")
        path = Path(os.fsdecode(unquote_to_bytes(split_url(uri).path)) if scheme else uri)
        if not scheme and is_scp_style(uri) and not os.path.lexists(path):
            return await as_git()
        return await self._open_path(path.absolute(), asset, kind)

    async def _open_path(self, path: Path, asset: Asset, kind: str) -> Resolution:
        if not path.is_dir():
            return await self._open_archive(path, asset)
        is_bare = (path / "HEAD").is_file() and (path / "objects").is_dir()
        if kind != DIRECTORY_TYPE and (is_bare or os.path.lexists(path / ".git")):
            if not is_bare:
                log.info(
                    "showing the last commit; for the files as they are now, add -q %s=%s",
                    RESOURCE_TYPE,
                    DIRECTORY_TYPE,
                )
            return await self._open_git(str(path), asset, 0)
        if CHECKSUM in asset.qualifiers:
            raise InputError(f"{CHECKSUM} does not apply to a directory")
        from cas.sources.local.source import open_snapshot

        return await open_snapshot(path, self._context)

    # Each kind is imported when it is needed, as start-up time counts.

    async def _open_git(self, uri: str, asset: Asset, index: int) -> Resolution:
        from cas.sources.git.source import open_repository

        if CHECKSUM in asset.qualifiers:
            raise InputError(f"{CHECKSUM} does not apply to a git repository; name a commit")
        address = Address.parse(uri, asset.headers(index))
        return await open_repository(address, asset, self._session, self._context)

    async def _open_archive(
        self, address: Location | Path, asset: Asset, *, allow_page: bool = False
    ) -> Resolution:
        from cas.sources.archives.source import ArchiveSource

        return await ArchiveSource(
            address, asset, self._session, self._context, allow_page=allow_page
        ).open()


async def _open_either(
    name: bytes,
    as_git: Callable[[], Awaitable[Resolution]],
    as_download: Callable[[], Awaitable[Resolution]],
    as_page: Callable[[], Awaitable[Resolution]] | None,
) -> Resolution:
    """A URL does not say whether it is a repository. Its name only says which to try first."""
    if name.lower().endswith(b".git"):
        return await as_git()
    from cas.errors import NoRepositoryError

    if _EXTENSION.search(name):
        try:
            return await as_download()
        except (PageError, NotFoundError, DeniedError, OfflineError) as error:
            try:
                return await as_git()
            except CasError:
                if as_page is None or not isinstance(error, PageError):
                    raise error from None
            return await as_page()  # Which is still refused under the name of an archive.
    try:
        return await as_git()
    except (NoRepositoryError, DeniedError, OfflineError) as error:
        try:
            return await as_download()
        except (PageError, NotFoundError, DeniedError):
            if isinstance(error, DeniedError):
                raise error from None
            raise
