"""Requests as a browser or curl would make them: with redirects, and the user's credentials."""

import netrc
import os
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urljoin

from urllib3 import make_headers

from cas.clients.http.client import Body, HttpClient, Response
from cas.errors import CasError, InputError, OfflineError
from cas.fetching.context import FetchContext
from cas.util.text import quoted, read_saved_text, redacted, without_user
from cas.util.threads import run_blocking
from cas.util.urls import site_of, split_url

MAX_REDIRECTS = 10

_MAX_NETRC_BYTES = 1 << 20


@dataclass(frozen=True)
class Location:
    """A URL, and the headers that only its own host may see."""

    url: str = field(repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return redacted(self.url)


def basic_authorization(user: str, password: str) -> str:
    return make_headers(basic_auth=f"{user}:{password}", basic_auth_encoding="utf-8")[
        "authorization"
    ]


class HttpSession:
    """Follows redirects, and adds the login from a URL or from .netrc."""

    def __init__(self, context: FetchContext) -> None:
        self._context = context
        self._client = context.shared(
            HttpClient,
            lambda: context.resources.enter_context(
                closing(HttpClient(context.timeout, policy=context.policy))
            ),
        )
        self._logins: Mapping[str, tuple[str, str | None, str | None]] | None = None

    @asynccontextmanager
    async def request(
        self,
        location: Location,
        headers: Mapping[str, str] | None = None,
        *,
        method: str = "GET",
        body: Body = None,
    ) -> AsyncIterator[Response]:
        """One attempt. `headers` follow a redirect anywhere, so they must hold no secret."""
        if self._context.offline:
            raise OfflineError(str(location))
        url, home = location.url, site_of(location.url)
        for _ in range(MAX_REDIRECTS + 1):
            site = site_of(url)
            is_home = site == home or (home[::2], site) == (("http", 80), ("https", home[1], 443))
            own = checked_headers(location.headers) if is_home else {}
            sent = {**await self._login(url), **own, **(headers or {})}
            self._context.statistics.requests += 1
            async with self._client.request(
                method, without_user(url), sent, str(location), body
            ) as response:
                target = response.headers.get("Location")
                if response.status not in (301, 302, 303, 307, 308) or not target:
                    yield response
                    return
                if response.status == 303 and method != "HEAD":
                    method, body = "GET", None
            url = _redirected(url, target, location)
        raise CasError(f"{location}: more than {MAX_REDIRECTS} redirects")

    async def _login(self, url: str) -> dict[str, str]:
        parts = split_url(url)
        if parts.username is not None:
            user, password = unquote(parts.username), unquote(parts.password or "")
            return {"authorization": basic_authorization(user, password)}
        if self._logins is None:
            self._logins = {} if self._context.policy else await run_blocking(_read_netrc)
        # The `default` entry is left out: it would hand a password to any host that we are sent to.
        if login := self._logins.get(parts.hostname or ""):
            return {"authorization": basic_authorization(login[0], login[2] or "")}
        return {}


def checked_headers(headers: Mapping[str, str]) -> dict[str, str]:
    for name, value in headers.items():
        if not re.fullmatch(r"[!#-'*+.0-9A-Z^-z|~-]+", name):
            raise InputError("a header name may have only letters, digits and '-'")
        if not re.fullmatch(r"[\t -~]*", value):
            raise InputError(f"the value of the header {name} is not printable ASCII")
    return {name.lower(): value.strip() for name, value in headers.items()}


def _redirected(url: str, target: str, location: Location) -> str:
    try:
        following = urljoin(url, target)
    except ValueError:
        following = ""
    scheme = split_url(following).scheme
    if scheme not in ("http", "https"):
        raise CasError(f"{location}: redirected to {quoted(redacted(target))}, which is not HTTP")
    if (split_url(url).scheme, scheme) == ("https", "http"):
        raise CasError(f"{location}: redirected from HTTPS to plain HTTP")
    return following


def _read_netrc() -> Mapping[str, tuple[str, str | None, str | None]]:
    path = Path(os.environ.get("NETRC") or os.path.expanduser("~/.netrc"))
    if not path.is_file():
        return {}
    # The parser takes only a path, and knows nothing of byte-order marks.
    descriptor = os.memfd_create("netrc")
    try:
        os.write(descriptor, read_saved_text(path, _MAX_NETRC_BYTES))
        hosts = netrc.netrc(f"/proc/self/fd/{descriptor}").hosts
    except (netrc.NetrcParseError, UnicodeError) as error:
        # The parser's own message is not shown, as it may quote a password.
        line = f", line {error.lineno}" if isinstance(error, netrc.NetrcParseError) else ""
        raise InputError(f"{path}{line}: expected 'machine HOST login USER password X'") from None
    finally:
        os.close(descriptor)
    return {host.lower(): login for host, login in hosts.items() if host != "default"}
