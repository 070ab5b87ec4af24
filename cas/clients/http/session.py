"""Requests as a browser or curl would make them: with redirects, and the user's credentials."""

import netrc
import os
import re
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field
from pathlib import Path
from string import punctuation
from urllib.parse import quote, unquote, urljoin

from urllib3 import make_headers

from cas.clients.http.client import Body, HttpClient, Response
from cas.clients.http.headers import checked_headers
from cas.clients.http.route import Routes
from cas.errors import CasError, InputError, OfflineError
from cas.fetching.context import FetchContext
from cas.fetching.gate import asks_to_slow_down, gate_of, retry_after
from cas.util.linux import memory_file
from cas.util.text import quoted, read_saved_text, redacted, without_user
from cas.util.threads import run_blocking
from cas.util.urls import host_of, site_of, split_url

MAX_REDIRECTS = 10

HeadersAt = Callable[[str], Mapping[str, str]]  # For each URL on the way.

_MAX_NETRC_BYTES = 1 << 20
_REMEMBERED_URLS = 256
# Any other may be a token, under whatever name.
_PUBLIC_HEADERS = re.compile(
    "accept(-charset|-encoding|-language)?|cache-control|content-type|pragma|range|user-agent"
)


@dataclass(frozen=True)
class Location:
    """A URL, and its headers. Another host sees only those that cannot be secret."""

    url: str = field(repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return redacted(self.url)

    @property
    def own_range(self) -> str:
        return checked_headers(self.headers).get("range", "")


def basic_authorization(user: str, password: str) -> str:
    return make_headers(basic_auth=f"{user}:{password}", basic_auth_encoding="utf-8")[
        "authorization"
    ]


class HttpSession:
    """Follows redirects, and adds the login from a URL or from .netrc."""

    def __init__(
        self,
        context: FetchContext,
        max_redirects: int = MAX_REDIRECTS,
        *,
        routes: Routes | None = None,
    ) -> None:
        self.context = context
        self._max_redirects = max_redirects
        self._client = context.shared(
            (HttpClient, routes),
            lambda: context.resources.enter_context(
                closing(HttpClient(context.timeout, policy=context.policy, routes=routes))
            ),
        )
        self._logins: Mapping[str, tuple[str, str | None, str | None]] | None = None
        self._answered: dict[str, str] = {}  # In memory only, as the URLs may be signed.

    def request(
        self,
        location: Location,
        headers: Mapping[str, str] | None = None,
        *,
        method: str = "GET",
        body: Body = None,
    ) -> AbstractAsyncContextManager[Response]:
        """One attempt. `headers` follow a redirect anywhere, so they must hold no secret."""
        return self.follow(location, lambda _: headers or {}, method=method, body=body)

    def remember(self, version: Mapping[str, str], response: Response) -> None:
        """`revisit` will go straight to the URL that gave this response."""
        if key := version.get("url"):
            self._answered.pop(key, None)
            self._answered[key] = response.url
            if len(self._answered) > _REMEMBERED_URLS:
                del self._answered[next(iter(self._answered))]

    def remembered(self, version: Mapping[str, str]) -> str | None:
        return self._answered.get(version.get("url", ""))

    @asynccontextmanager
    async def revisit(
        self, location: Location, version: Mapping[str, str], headers: HeadersAt
    ) -> AsyncIterator[Response]:
        """Asks the URL that gave `version`. If that is down or has expired, asks `location`."""
        failure, url = None, self.remembered(version)
        if url and url != without_user(location.url):
            async with AsyncExitStack() as stack:
                try:
                    response = await stack.enter_async_context(self.follow(location, headers, url))
                except CasError as error:
                    failure = error
                else:
                    # An expired URL may also lead to a page that says so.
                    is_whole = response.status == 200 and response.url == url
                    if is_whole or response.status in (206, 412, 416):
                        yield response
                        return
                    failure = response.failure()
            if getattr(failure, "retry_after", 0):
                raise failure
        async with self.follow(location, headers) as response:
            response.passed_over = failure
            yield response

    @asynccontextmanager
    async def follow(
        self,
        location: Location,
        headers: HeadersAt,
        url: str | None = None,
        *,
        method: str = "GET",
        body: Body = None,
    ) -> AsyncIterator[Response]:
        """From `url`, if `location` is known to lead there."""
        if self.context.offline:
            raise OfflineError(str(location))
        url, home, own = (
            url or location.url,
            site_of(location.url),
            checked_headers(location.headers),
        )
        public = {name: value for name, value in own.items() if _PUBLIC_HEADERS.fullmatch(name)}
        for _ in range(self._max_redirects + 1):
            site = site_of(url)
            is_home = site == home or (home[::2], site) == (("http", 80), ("https", home[1], 443))
            has_user = split_url(url).username is not None
            login = await self._login(location.url if is_home and not has_user else url)
            sent = {**login, **(own if is_home else public), **headers(url)}
            entered_at = await (gate := gate_of(host_of(url))).enter()
            self.context.statistics.requests += 1
            async with self._client.request(
                method, without_user(url), sent, str(location), body
            ) as response:
                if asks_to_slow_down(response.status, response.headers):
                    gate.note_refusal(entered_at, retry_after(response.headers))
                else:
                    gate.note_success(entered_at)
                target = next(iter(response.headers.getlist("Location")), "")
                if response.status not in (300, 301, 302, 303, 307, 308) or not target:
                    yield response
                    return
                if response.status == 303 and method != "HEAD":
                    method, body = "GET", None
            url = _redirected(url, target, location)
        raise CasError(f"{location}: more than {self._max_redirects} redirects")

    async def _login(self, url: str) -> dict[str, str]:
        parts = split_url(url)
        if parts.username is not None:
            user, password = unquote(parts.username), unquote(parts.password or "")
            return {"authorization": basic_authorization(user, password)}
        if self._logins is None:
            self._logins = {} if self.context.policy else await run_blocking(_read_netrc)
        # The `default` entry is left out: it would hand a password to any host that we are sent to.
        if login := self._logins.get(parts.hostname or ""):
            return {"authorization": basic_authorization(login[0], login[2] or "")}
        return {}


def _redirected(url: str, target: str, location: Location) -> str:
    try:  # The header's bytes were read as Latin-1, and go back as they came.
        following = urljoin(url, quote(target.strip(" \t"), punctuation, "latin-1"))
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
    try:
        with memory_file("netrc") as file:
            file.write(read_saved_text(path, _MAX_NETRC_BYTES))
            file.flush()
            hosts = netrc.netrc(f"/proc/self/fd/{file.fileno()}").hosts
    except (netrc.NetrcParseError, UnicodeError) as error:
        # The parser's own message is not shown, as it may quote a password.
        line = f", line {error.lineno}" if isinstance(error, netrc.NetrcParseError) else ""
        raise InputError(f"{path}{line}: expected 'machine HOST login USER password X'") from None
    return {host.lower(): login for host, login in hosts.items() if host != "default"}
