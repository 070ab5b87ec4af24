"""Requests to one repository of a registry, with the authorization that it asks for."""

import ipaddress
import os
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple
from urllib.parse import urlencode

import trio

from cas.clients.http.client import Body, Response
from cas.clients.http.session import HeadersAt, HttpSession, Location, basic_authorization
from cas.clients.oci.credentials import Login, find_login
from cas.clients.oci.reference import InRegistry
from cas.errors import AddressError, DeniedError, UnavailableError
from cas.fetching.context import FetchContext
from cas.fetching.retry import retrying
from cas.util.documents import json_object
from cas.util.urls import site_of, split_url

_MAX_TOKEN_BYTES = 1 << 20
_DEFAULT_TOKEN_SECONDS = 60
_PARAMETER = re.compile(r'(\w{1,64})\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*))')


class Challenge(NamedTuple):
    """What a 401 asks for, in WWW-Authenticate."""

    scheme: str
    parameters: dict[str, str]


def parse_challenge(response: Response) -> Challenge | None:
    header = response.headers.get("WWW-Authenticate", "")
    bearer = re.search(r"(?:^|,)\s*bearer\s", header, re.I)
    if response.status != 401 or not header:
        return None
    if bearer is None:
        return Challenge("basic", {})
    parameters: dict[str, str] = {}
    for name, in_quotes, bare in _PARAMETER.findall(header, bearer.end()):
        parameters.setdefault(name.lower(), re.sub(r"\\(.)", r"\1", in_quotes) or bare)
    return Challenge("bearer", parameters)


def may_be_plain(host: str) -> bool:
    """Whether a registry may do without TLS: as for Docker, on loopback or if it is listed."""
    if host in re.split(r"[\s,]+", os.environ.get("FSMOUNT_INSECURE_REGISTRIES", "").lower()):
        return True
    name = split_url(f"//{host}").hostname or ""
    with suppress(ValueError):
        return ipaddress.ip_address(name).is_loopback
    return name == "localhost"


class Session(HttpSession):
    """An `HttpSession` that logs in, so a download can carry on with a new token or redirect."""

    def __init__(self, name: InRegistry, actions: str, context: FetchContext) -> None:
        super().__init__(context)
        self._name = name
        self._scope = f"repository:{name.repository}:{actions}"
        self._timeout = context.timeout
        self._lock = trio.Lock()
        self._base = ""
        self._challenge: Challenge | None = None
        self._headers: Mapping[str, str] = {}
        self._expires = 0.0
        self._has_login = False

    async def locate(self, path: str) -> Location:
        """`path` is below the repository."""
        if not self._base:
            host = self._name.host
            await retrying(lambda _: self._connect(), self._timeout, host)
        return Location(f"{self._base}{self._name.repository}/{path}")

    async def _connect(self) -> None:
        try:
            await self._greet("https")
        except (UnavailableError, AddressError):
            if not may_be_plain(self._name.host):
                raise
            await self._greet("http")

    async def _greet(self, scheme: str) -> None:
        base = f"{scheme}://{self._name.host}/v2/"
        async with super().follow(Location(base), lambda _: {}) as response:
            await response.body(_MAX_TOKEN_BYTES)
            self._base, self._challenge = base, parse_challenge(response)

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
        """A `body` may have to be sent twice."""
        is_home = site_of(location.url) == site_of(self._base)
        refused = None
        for _ in range(2):
            own = await self._authorization(refused) if is_home else {}
            sent = Location(location.url, own)
            async with super().follow(sent, headers, url, method=method, body=body) as response:
                if response.status != 401 or not is_home:
                    yield response
                    return
                challenge = parse_challenge(response)
            if self._challenge is None:
                is_read = method in ("GET", "HEAD")
                self._challenge = await self._own_challenge(location) if is_read else challenge
            refused = own
        raise self._denied()

    async def _own_challenge(self, location: Location) -> Challenge | None:
        """Without redirects, as wherever a read is sent must not ask for our login."""
        async with self._client.request("HEAD", location.url, {}, str(location)) as response:
            return parse_challenge(response)

    def _denied(self) -> DeniedError:
        registry, repository, *_ = self._name
        cause = "refused the login" if self._has_login else "needs a login"
        return DeniedError(
            f"{registry} {cause} for {repository}, or has no such repository; "
            f"try 'docker login {registry}'"
        )

    async def _authorization(self, refused: Mapping[str, str] | None) -> Mapping[str, str]:
        async with self._lock:
            is_stale = self._headers is refused or trio.current_time() >= self._expires
            if self._challenge and is_stale:
                login = await find_login(self._name.registry)
                self._has_login = login is not None
                if self._challenge.scheme == "bearer":
                    self._headers, seconds = await self._token(self._challenge.parameters, login)
                else:
                    self._headers, seconds = _basic(login), float("inf")
                self._expires = trio.current_time() + 0.9 * seconds
            return self._headers

    async def _token(
        self, challenge: Mapping[str, str], login: Login | None
    ) -> tuple[Mapping[str, str], float]:
        realm = challenge.get("realm", "")
        if split_url(realm).scheme not in ("https", split_url(self._base).scheme):
            raise DeniedError(f"{self._name.registry} names no HTTPS server to ask for a token")
        asked = {"scope": self._scope} | {k: v for k, v in challenge.items() if k == "service"}
        if login and login.is_identity_token:
            asked |= {"grant_type": "refresh_token", "client_id": "fsmount"}
            form = urlencode(asked | {"refresh_token": login.secret}).encode()
            kind = {"content-type": "application/x-www-form-urlencoded"}
            # Not through `HttpSession`, which would send the secret after a redirect too.
            exchange = self._client.request("POST", realm, kind, str(Location(realm)), form)
        else:
            url = f"{realm}{'&' if '?' in realm else '?'}{urlencode(asked)}"
            exchange = super().follow(Location(url, _basic(login)), lambda _: {})
        async with exchange as response:
            if response.status != 200:
                raise self._denied() if response.status in (400, 401, 403) else response.failure()
            answer = json_object(await response.body(_MAX_TOKEN_BYTES), response.name)
        token = answer.optional("token", str) or answer.required("access_token", str)
        seconds = min(answer.optional("expires_in", int) or _DEFAULT_TOKEN_SECONDS, 86400)
        return {"authorization": f"Bearer {token}"}, seconds


def _basic(login: Login | None) -> Mapping[str, str]:
    return {"authorization": basic_authorization(login.user, login.secret)} if login else {}
