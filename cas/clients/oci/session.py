"""Requests to one repository of a registry, with the authorization that it asks for."""

import ipaddress
import os
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from urllib.parse import urlencode

import trio

from cas.clients.http.client import Body, Response
from cas.clients.http.session import HeadersAt, HttpSession, Location, basic_authorization
from cas.clients.oci.credentials import Login, find_login
from cas.clients.oci.reference import InRegistry
from cas.errors import AddressError, CasError, DeniedError, UnavailableError
from cas.fetching.context import FetchContext
from cas.fetching.retry import retrying
from cas.util.documents import json_object
from cas.util.text import quoted
from cas.util.urls import site_of, split_url

_MAX_TOKEN_BYTES = 1 << 20
_DEFAULT_TOKEN_SECONDS = 60
_ATTEMPTS = 3  # To learn of a login, to learn its scope, and with both.
_MAX_SCOPES = 8
_NO_HEADERS: Mapping[str, str] = {}
_PARAMETER = re.compile(r'(\w{1,64})\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*))')


@dataclass(frozen=True)
class Challenge:
    """What a 401 asks for, in WWW-Authenticate."""

    scheme: str
    realm: str = ""
    service: str | None = None
    scopes: tuple[str, ...] = field(default=(), compare=False)


class _TokenDeniedError(DeniedError):
    """The server of tokens refuses the login, or the scope."""


def parse_challenge(response: Response) -> Challenge | None:
    header = response.headers.get("WWW-Authenticate", "")
    bearer = re.search(r"(?:^|,)\s*bearer\s", header, re.I)
    if response.status != 401 or not header:
        return None
    if bearer is None:
        return Challenge("basic")
    parameters: dict[str, str] = {}
    for name, in_quotes, bare in _PARAMETER.findall(header, bearer.end()):
        parameters.setdefault(name.lower(), re.sub(r"\\(.)", r"\1", in_quotes) or bare)
    scopes = tuple(parameters.get("scope", "").split())
    return Challenge("bearer", parameters.get("realm", ""), parameters.get("service"), scopes)


async def failure_of(response: Response) -> CasError:
    """With the registry's own words, which may name a quota or a policy."""
    failure = response.failure()
    with suppress(CasError, StopIteration):
        errors = json_object(await response.body(_MAX_TOKEN_BYTES), "").children("errors")
        failure.args = (f"{failure}: {quoted(next(errors).required('message', str))}",)
    return failure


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
        self._actions = actions
        # Those that requests were challenged for. That of /v2/ may be a placeholder.
        self._scopes: tuple[str, ...] = ()
        self._token_for: object = None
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
        for attempt in range(_ATTEMPTS):
            own, denial = _NO_HEADERS, None
            try:
                own = await self._authorization(refused) if is_home else own
            except _TokenDeniedError as error:
                denial = error  # Perhaps for our guess at the scope, which a challenge corrects.
            sent, asked_for = Location(location.url, own), self._token_for
            async with super().follow(sent, headers, url, method=method, body=body) as response:
                if denial and response.status >= 400 and response.status != 401:
                    raise denial
                if response.status != 401 or not is_home:
                    yield response
                    return
                challenge = parse_challenge(response)
            await self._learn(challenge, location, method)
            if (attempt or denial) and asked_for == self._wanted:
                break
            refused = own
        raise self._denied()

    @property
    def _wanted(self) -> tuple[Challenge | None, tuple[str, ...]]:
        guess = f"repository:{self._name.repository}:{self._actions}"
        return self._challenge, self._scopes or (guess,)

    async def _learn(self, challenge: Challenge | None, location: Location, method: str) -> None:
        """A repository's challenge may differ from that of /v2/, in scope and even in realm."""
        if self._challenge is None and method not in ("GET", "HEAD"):
            self._challenge = challenge
        elif challenge != self._challenge:
            self._challenge = await self._own_challenge(location) or self._challenge
        if challenge:
            named = dict.fromkeys(map(self._with_our_actions, challenge.scopes))
            if not named.keys() <= set(self._scopes):
                self._scopes = tuple(named | dict.fromkeys(self._scopes))[:_MAX_SCOPES]

    def _with_our_actions(self, scope: str) -> str:
        """So that one token serves a whole push, whose first request needs only to pull."""
        resource, _, actions = scope.rpartition(":")
        is_covered = set(actions.split(",")) <= set(self._actions.split(","))
        return f"{resource}:{self._actions}" if is_covered else scope

    async def _own_challenge(self, location: Location) -> Challenge | None:
        """Without redirects, as wherever a read is sent must not ask for our login."""
        async with self._client.request("HEAD", location.url, {}, str(location)) as response:
            return parse_challenge(response)

    def _denied(self, kind: type[DeniedError] = DeniedError) -> DeniedError:
        registry, repository, *_ = self._name
        cause = "refused the login" if self._has_login else "needs a login"
        return kind(
            f"{registry} {cause} for {repository}, or has no such repository; "
            f"try 'docker login {registry}'"
        )

    async def _authorization(self, refused: Mapping[str, str] | None) -> Mapping[str, str]:
        async with self._lock:
            is_stale = self._headers is refused or trio.current_time() >= self._expires
            wanted = self._wanted
            if self._challenge and (is_stale or wanted != self._token_for):
                self._token_for, self._expires = wanted, 0.0
                login = await find_login(self._name.registry)
                self._has_login = login is not None
                if self._challenge.scheme == "bearer":
                    self._headers, seconds = await self._token(self._challenge, login)
                else:
                    self._headers, seconds = _basic(login), float("inf")
                self._expires = trio.current_time() + 0.9 * seconds
            return self._headers

    async def _token(
        self, challenge: Challenge, login: Login | None
    ) -> tuple[Mapping[str, str], float]:
        realm = challenge.realm
        if split_url(realm).scheme not in ("https", split_url(self._base).scheme):
            raise DeniedError(f"{self._name.registry} names no HTTPS server to ask for a token")
        _, scopes = self._wanted
        asked = {} if challenge.service is None else {"service": challenge.service}
        if login and login.is_identity_token:
            asked |= {
                "scope": " ".join(scopes),
                "grant_type": "refresh_token",
                "client_id": "fsmount",
            }
            form = urlencode(asked | {"refresh_token": login.secret}).encode()
            kind = {"content-type": "application/x-www-form-urlencoded"}
            # Not through `HttpSession`, which would send the secret after a redirect too.
            exchange = self._client.request("POST", realm, kind, str(Location(realm)), form)
        else:
            query = urlencode({"scope": scopes, **asked}, doseq=True)
            url = f"{realm}{'&' if '?' in realm else '?'}{query}"
            exchange = super().follow(Location(url, _basic(login)), lambda _: {})
        async with exchange as response:
            if response.status in (400, 401, 403, 404):
                raise self._denied(_TokenDeniedError)
            if response.status != 200:
                raise await failure_of(response)
            answer = json_object(await response.body(_MAX_TOKEN_BYTES), response.name)
        token = answer.optional("token", str) or answer.required("access_token", str)
        seconds = min(answer.optional("expires_in", int) or _DEFAULT_TOKEN_SECONDS, 86400)
        return {"authorization": f"Bearer {token}"}, seconds


def _basic(login: Login | None) -> Mapping[str, str]:
    return {"authorization": basic_authorization(login.user, login.secret)} if login else {}
