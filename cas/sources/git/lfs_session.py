"""Requests with git's settings for HTTP: headers, TLS, proxies and credential helpers."""

import json
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from urllib.parse import quote

from cas.clients.http.client import Body, Response
from cas.clients.http.headers import checked_headers
from cas.clients.http.route import Route
from cas.clients.http.session import HeadersAt, HttpSession, Location, basic_authorization
from cas.errors import CasError, concerning
from cas.fetching.context import FetchContext
from cas.sources.git.address import Address
from cas.sources.git.credentials import Credentials, Login, Site
from cas.sources.git.settings import ANY_URL, Rank, Settings, is_false
from cas.sources.git.transport import Transport
from cas.util.urls import site_of, split_url

_LOGINS_PER_REQUEST = 3  # A helper that has forgotten a refused one may have another.
_MAX_FAILURE_BYTES = 64 << 10
_MAX_MESSAGE = 300


class AuthenticatedLocation(Location):
    """One that the server says needs no login."""


class LfsSession(HttpSession):
    """Applies to each URL on the way the settings that match it."""

    def __init__(self, transport: Transport, settings: Settings, context: FetchContext) -> None:
        super().__init__(context, routes=self._route)
        self._settings = settings
        self._credentials = Credentials(transport.environment(None))
        self._servers: dict[Site, str] = {}  # With the URL that the helpers are asked about.
        self._users: dict[Site, str] = {}
        given = transport.address
        rewritten = Address.parse(settings.rewritten(given.url))
        self._home = site_of(rewritten.url) if rewritten.is_http else None
        self._given_headers = checked_headers(given.headers)
        if self._home:
            self._note_server(rewritten.url, given.login or rewritten.login)

    async def add_server(self, url: str, login: tuple[str, str] | None) -> None:
        self._note_server(url, login)
        needs_login = self._settings.for_url("lfs", "access", url) in ("basic", "private")
        if needs_login and site_of(url) not in self._credentials.logins:
            await self._credentials.renew(self._url_for_helpers(url), None)

    def _note_server(self, url: str, login: tuple[str, str] | None) -> None:
        self._servers.setdefault(site := site_of(url), url)
        if login:
            self._users[site] = login[0]
            self._credentials.logins[site] = Login(basic_authorization(*login))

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
        login, may_log_in = None, False

        def headers_at(url: str) -> dict[str, str]:
            nonlocal login, may_log_in
            site, ours = site_of(url), self._extra_headers(url)
            own = location.headers if site == site_of(location.url) else {}
            may_log_in = not ("authorization" in own or isinstance(location, AuthenticatedLocation))
            login = self._credentials.logins.get(site) if may_log_in else None
            ours |= self._given_headers if site == self._home else {}
            ours |= {"authorization": login.authorization} if login else {}
            if not may_log_in:
                ours.pop("authorization", None)
            return {**{name: ours[name] for name in ours if name not in own}, **headers(url)}

        for tries_left in range(_LOGINS_PER_REQUEST, -1, -1):
            following = super().follow(location, headers_at, url, method=method, body=body)
            async with following as response:
                if may_log_in and tries_left and self._wants_login(response, login):
                    if await self._credentials.renew(self._url_for_helpers(response.url), login):
                        continue
                elif login and response.status < 300:
                    await self._credentials.approve(login)
                if response.status >= 400:
                    response.explanation = await _message_of(response)
                yield response
                return

    def _wants_login(self, response: Response, sent: Login | None) -> bool:
        if response.status == 403:  # It does not say that a password is wrong and should be erased.
            return site_of(response.url) in self._servers and not (sent and sent.description)
        return response.status == 401

    def _url_for_helpers(self, url: str) -> str:
        """On the repository's own site it is the repository's, so that one password serves both."""
        parts = split_url(self._servers.get(site_of(url), url))
        return self._with_user(parts._replace(query="", fragment="").geturl())

    def _with_user(self, url: str) -> str:
        user = self._users.get(site_of(url))
        return url.replace("://", f"://{quote(os.fsencode(user), '')}@", 1) if user else url

    def _extra_headers(self, url: str) -> dict[str, str]:
        found: dict[str, tuple[Rank, str]] = {}
        for rank, line in self._settings.matching("http", "extraheader", self._with_user(url)):
            name, has_value, value = (part.strip() for part in line.partition(":"))
            if not line:
                found.clear()
            # It may be a token, which is not for wherever a server sends us.
            elif has_value and value and (rank != ANY_URL or site_of(url) in self._servers):
                earlier_rank, earlier = found.get(name := name.lower(), (None, ""))
                if earlier_rank == rank and name != "authorization":
                    value = earlier + ("; " if name == "cookie" else ", ") + value
                found[name] = rank, value
        with concerning("http.extraHeader"):
            return checked_headers({name: value for name, (_, value) in found.items()})

    def _route(self, url: str) -> Route:
        settings, url = self._settings, self._with_user(url)

        def path(name: str) -> str | None:
            value = settings.variables.get(f"GIT_SSL_{name.upper()}")
            value = value or settings.for_url("http", f"ssl{name}", url)
            return os.path.expanduser(value) if value else None

        proxy = settings.get("remote.origin.proxy")
        is_wanted = not is_false(settings.for_url("http", "sslverify", url))
        return Route(
            proxy=settings.for_url("http", "proxy", url) if proxy is None else proxy,
            verify=is_wanted and is_false(settings.variables.get("GIT_SSL_NO_VERIFY", "")),
            authorities_file=path("cainfo"),
            authorities_folder=path("capath"),
            certificate=path("cert"),
            key=path("key"),
        )


async def _message_of(response: Response) -> str:
    """Returns the reason that an LFS server gives for a failure, if it gives one."""
    with suppress(CasError, ValueError, LookupError, TypeError, RecursionError):
        return str(json.loads(await response.body(_MAX_FAILURE_BYTES))["message"])[:_MAX_MESSAGE]
    return ""
