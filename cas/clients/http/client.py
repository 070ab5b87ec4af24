"""One HTTP request at a time, for trio: no retries and no redirects, which callers decide."""

import os
import re
import socket
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext, suppress
from email.message import Message
from functools import partial
from string import punctuation
from urllib.parse import quote, unquote

import urllib3
from urllib3.exceptions import HTTPError, LocationValueError, ProxyError, SSLError

from cas.clients.http import pools
from cas.clients.http.proxies import Proxy, proxy_for
from cas.clients.http.route import Route, Routes
from cas.errors import (
    AddressError,
    CasError,
    DeniedError,
    InputError,
    NotFoundError,
    ProxyRefusalError,
    UnavailableError,
    UntrustedError,
    concerning,
)
from cas.fetching import gate
from cas.fetching.origin_policy import OriginPolicy
from cas.util.text import printable, quoted, redacted
from cas.util.threads import ThreadedChunks, run_blocking
from cas.util.urls import scheme_of

Body = bytes | Iterable[bytes] | None

_READ_BYTES = 1 << 20
_LEAST_BULK_BYTES = 16 << 10
_BULK_SECONDS = 0.1
_CONTENT_RANGE = re.compile(r"bytes[ =](\d{1,19})-(\d{1,19})/(\d{1,19}|\*)", re.I)
# Object stores repeat whatever the uploader put in Content-Encoding.
_NO_ENCODING = re.compile(r"|identity|none|binary|[78]bit|(aws-)?chunked|utf-?8|(us-)?ascii|iso-.*")
_TLS_MISMATCH = re.compile(
    "VERSION|PROTOCOL$|RECORD_LAYER|HANDSHAKE_FAILURE|CERTIFICATE|_CA$|_NAME$"
)


class Response:
    """The status and headers of a reply, and ways to read its body."""

    def __init__(self, raw: urllib3.BaseHTTPResponse, name: str, url: str) -> None:
        self._raw = raw
        self.name = name
        self.url = url  # The one that answered. It may be signed: never show or store it.
        self.status = 200 if raw.status == 203 else raw.status  # The same, by way of a proxy.
        self.headers = raw.headers
        self.length = raw.length_remaining  # Of the body as it is sent.
        # In the order in which they were applied.
        listed = (self.headers.get(f"{kind}-Encoding", "") for kind in ("Content", "Transfer"))
        labels = [each.strip().removeprefix("x-") for each in ",".join(listed).lower().split(",")]
        self.encodings = [label for label in labels if not _NO_ENCODING.fullmatch(label)]
        # Why the URL that answered before did not, if this one was asked in its place.
        self.passed_over: CasError | None = None
        self.explanation = ""  # Of a failure, for whoever knows how this server words one.

    @property
    def file_name(self) -> str:
        """The one that the server suggests, if any."""
        message = Message()
        message["Content-Disposition"] = self.headers.get("Content-Disposition", "")
        return message.get_filename("")

    def content_range(self) -> tuple[int, int, int | None]:
        """The start and end of a 206 reply, and the size of the whole if it is given."""
        match = _CONTENT_RANGE.fullmatch(self.headers.get("Content-Range", "").strip())
        if match is None:
            raise CasError(f"{self.name}: sent a part without saying which")
        return int(match[1]), int(match[2]) + 1, None if match[3] == "*" else int(match[3])

    def seconds_until(self, header: str) -> float | None:
        """The date in `header`, by the server's own clock if it tells it."""
        return gate.seconds_until(self.headers, header)

    def blocking_chunks(self) -> Iterator[bytes]:
        """The body as it is sent, with any Content-Encoding."""
        try:
            while chunk := self._raw.read1(_READ_BYTES):
                yield chunk
        except (HTTPError, OSError) as error:
            raise _network_failure(self.name, error) from None

    def bulk_chunks(self) -> ThreadedChunks:
        """Decoded, and not to be resumed. Over TLS, `chunks` takes a call for every 16 KiB."""

        def read() -> Iterator[bytes]:
            size, before = _LEAST_BULK_BYTES, time.monotonic()
            try:
                while chunk := self._raw.read(size):
                    # A read waits for all its bytes, and a slow link must still show progress.
                    is_fast = time.monotonic() - before < _BULK_SECONDS
                    size = (
                        min(2 * size, _READ_BYTES) if is_fast else max(size // 2, _LEAST_BULK_BYTES)
                    )
                    yield chunk
                    before = time.monotonic()
            except (HTTPError, OSError) as error:
                raise _network_failure(self.name, error) from None

        return ThreadedChunks(self._decoded(read()))

    def chunks(self) -> ThreadedChunks:
        return ThreadedChunks(self.blocking_chunks())

    async def body(self, limit: int, advance: Callable[[int], object] = lambda _: None) -> bytes:
        """Decoded, unless it is exactly `limit` long: then it is a file that is only labelled."""
        pieces, size, chunks = [], 0, self.blocking_chunks()
        async for chunk in ThreadedChunks(
            chunks if self.length == limit else self._decoded(chunks)
        ):
            size += len(chunk)
            if size > limit:
                raise InputError(f"{self.name} sent more than the limit of {limit:,} bytes")
            pieces.append(chunk)
            advance(len(chunk))
        return b"".join(pieces)

    def _decoded(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        if not self.encodings:
            return chunks
        from cas.clients.http.encodings import decoded  # Start-up time counts.

        return decoded(chunks, self.encodings, self.name)

    def failure(self) -> CasError:
        """What a status that the caller did not expect means."""
        message = f"{self.name}: HTTP {self.status} {self._raw.reason or ''}".rstrip()
        message += self.explanation and f": {printable(redacted(self.explanation))}"
        if self.status in (401, 403):
            return DeniedError(message)
        if self.status == 407:
            return ProxyRefusalError(message)
        if self.status in (404, 410):
            return NotFoundError(message)
        if pools.may_pass(self.status):
            return UnavailableError(message, gate.retry_after(self.headers))
        return CasError(message)


class HttpClient:
    """Pools of connections, direct or through the environment's proxies."""

    def __init__(
        self,
        timeout: float,
        *,
        verify: bool = True,
        policy: OriginPolicy | None = None,
        routes: Routes | None = None,
    ) -> None:
        self._policy = policy
        self._timeout = timeout
        self._routes = routes or (lambda _: Route(verify=verify))
        self._managers: dict[tuple[Route | None, Proxy | None], urllib3.PoolManager] = {}
        self._lock = threading.Lock()
        self._have_answered: set[str] = set()

    def close(self) -> None:
        for manager in self._managers.values():
            manager.clear()

    def get(
        self, url: str, headers: Mapping[str, str], name: str
    ) -> AbstractAsyncContextManager[Response]:
        return self.request("GET", url, headers, name)

    @asynccontextmanager
    async def request(
        self, method: str, url: str, headers: Mapping[str, str], name: str, body: Body = None
    ) -> AsyncIterator[Response]:
        """`name` stands for the URL in messages, as the URL may hold a secret."""
        send, site = partial(self._send, method, url, headers, name, body), url.split("/")[2:3]
        try:
            raw = await run_blocking(send, abandon=True)
        except AddressError as error:
            raise UnavailableError(str(error)) if self._have_answered & {*site} else error from None
        self._have_answered.update(site)
        try:
            yield Response(raw, name, url)
        finally:
            if raw.connection is not None:  # Unless it was read to its end, and is pooled again.
                with suppress(ValueError, RuntimeError, OSError):
                    raw.shutdown()  # Wakes a thread that is still reading.
                raw.close()
                raw.release_conn()

    def _send(
        self, method: str, url: str, headers: Mapping[str, str], name: str, body: Body
    ) -> urllib3.BaseHTTPResponse:
        route = self._routes(url)
        # A proxy would look names up for itself, out of the policy's sight.
        proxy = None if self._policy else proxy_for(url, route.proxy)
        manager = self._manager(route if scheme_of(url) == "https" else None, proxy)
        usual = {"user-agent": pools.USER_AGENT, "accept": "*/*"}
        try:
            with concerning(name) if proxy else nullcontext():
                return manager.request(
                    method,
                    url,
                    body=body,
                    headers={**usual, **headers, pools.TARGET: _target_of(url)},
                    preload_content=False,
                    decode_content=False,
                    redirect=False,
                    retries=False,
                    timeout=self._timeout,  # Ends the thread if the request was abandoned.
                )
        except (LocationValueError, UnicodeError):
            raise InputError(f"{quoted(redacted(url))} is not a valid URL") from None
        except ProxyError as error:
            raise _network_failure(f"{name}: the proxy {proxy}", error.original_error) from None
        except (HTTPError, OSError) as error:
            raise _network_failure(name, error) from None

    def _manager(self, route: Route | None, proxy: Proxy | None) -> urllib3.PoolManager:
        with self._lock:
            if (key := (route, proxy)) not in self._managers:
                self._managers[key] = pools.new_manager(route, proxy, self._policy, self._timeout)
            return self._managers[key]


def _target_of(url: str) -> str:
    """Returns the path without its `.` and `..`, and the query, escaped only where they must be."""
    rest = re.sub(r"(?s)^[^/]*//[^/?#]*|#.*", "", url)
    path, mark, query = quote(os.fsencode(rest), punctuation).partition("?")
    return unquote(urllib3.util.parse_url(f"http://host{quote(path)}").request_uri) + mark + query


def _network_failure(name: str, error: BaseException) -> CasError:
    is_tls = isinstance(error, SSLError)
    # urllib3 wraps the cause several times, in messages that repeat the URL.
    while inner := error.__cause__ or next((a for a in error.args if isinstance(a, OSError)), None):
        error = inner
    if reason := getattr(error, "verify_message", None):
        return UntrustedError(f"{name}: its certificate is not trusted: {reason}")
    cause = getattr(error, "strerror", None) or redacted(str(error))
    is_unknown = isinstance(error, socket.gaierror) and error.errno != socket.EAI_AGAIN
    is_mistake = is_unknown or _TLS_MISMATCH.search(getattr(error, "reason", None) or "")
    kind = AddressError if is_mistake else UnavailableError
    return kind(f"{name}: {'TLS: ' if is_tls else ''}{cause}")
