"""The settings in a clone's own `.git/config` that say how its server is reached."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cas.errors import CasError
from cas.sources.git.address import Address
from cas.sources.git.connecting import LOCAL_SERVER
from cas.sources.git.settings import Settings, is_false
from cas.sources.git.transport import Way
from cas.util.threads import run_blocking
from cas.util.urls import is_scp_style, site_of

_FOR_REQUESTS = re.compile(
    r"(http|credential|url|protocol|ssh|lfs)\..*|core\.(sshcommand|gitproxy|askpass)"
)
_OF_A_REMOTE = ("proxy", "proxyauthmethod", "uploadpack", "serveroption", "vcs", "lfsurl")


class OwnSettings:
    """Reads them for each request. `given` is the address that the clone was mounted with."""

    def __init__(self, git_directory: Path, work_tree: Path, given: Address) -> None:
        self._file, self._work_tree, self._given = git_directory / "config", work_tree, given
        self._text = b""
        self._way = Way(given)

    async def way(self) -> Way:
        """While the file is absent or wrong, what it last said still holds."""
        with suppress(OSError, CasError):
            # Without its includes, which may be in the mount, and so wait for this very request.
            if (text := await run_blocking(self._file.read_bytes)) != self._text:
                self._way, self._text = self._way_of(await Settings.parse(text)), text
        return self._way

    def _way_of(self, settings: Settings) -> Way:
        remote = _promisor_of(settings)
        items = [each for each in settings.items if _FOR_REQUESTS.fullmatch(each[0])]
        for key in _OF_A_REMOTE:
            value = settings.get(f"remote.{remote}.{key}")
            if value not in (None, LOCAL_SERVER):
                items.append((f"remote.origin.{key}", value or ""))
        urls = [value for key, value in settings.items if key == f"remote.{remote}.url"]
        return Way(self._address_at(urls[0]) if urls else self._given, tuple(items))

    def _address_at(self, url: str) -> Address:
        """A password and headers that were given for one site go to no other."""
        if ":" not in url.partition("/")[0] and not is_scp_style(url):
            url = os.path.join(self._work_tree, os.path.expanduser(url))
        given, new = self._given, Address.parse(url, is_from_user=self._given.is_from_user)
        if given.is_http and new.is_http and site_of(given.url) == site_of(new.url):
            return replace(given, url=new.url, login=new.login or given.login)
        return new


def _promisor_of(settings: Settings) -> str:
    """Returns the remote that git itself asks first for a blob, whatever it is called by now."""
    named = (
        name for name, value in settings.subsections("remote", "promisor") if not is_false(value)
    )
    return next(named, "origin")
