"""Connection pools that connect, ask and read a reply's head as curl does."""

import http.client
import re
import socket
import warnings
from contextlib import closing
from io import BufferedReader
from typing import Any, cast

import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection
from urllib3.exceptions import InsecureRequestWarning, ProxyError

from cas.clients.http import socks
from cas.clients.http.proxies import Proxy, authority
from cas.clients.http.route import Route
from cas.errors import ProxyRefusalError, UnavailableError
from cas.fetching.origin_policy import OriginPolicy
from cas.util.sockets import addresses_of, connect_to_any
from cas.util.text import printable

# Among a request's headers, the path and query as they are to be sent. urllib3 would change their
# percent signs, and with that break a signature.
TARGET = ":target"
USER_AGENT = "fsmount"

_CONNECTIONS_PER_HOST = 16
_MAX_HEAD_LINES = 1000  # With those of interim replies.
_HEAD_LINE = re.compile(rb"HTTP/|[!-9;-~]+:|[ \t]|\r?\n")


class _Head:
    """The lines before the body, guarded against two ways in which Python loses headers."""

    def __init__(self, stream: BufferedReader) -> None:
        self._stream = stream
        self._count = 0
        self.close = stream.close

    def readline(self, limit: int) -> bytes:
        while self._count < _MAX_HEAD_LINES:
            line = self._stream.readline(limit)
            self._count += 1
            if self._count == 1 or len(line) == limit:
                return line
            if not line.endswith(b"\n"):  # It would pass for the end of the head.
                raise http.client.RemoteDisconnected("the reply broke off in its headers")
            if _HEAD_LINE.match(line):  # Any other would hide the headers after it.
                return line
        raise http.client.HTTPException(f"more than {_MAX_HEAD_LINES} lines of headers")


class _Reply(http.client.HTTPResponse):
    """Skips every interim reply, where Python knows only 100."""

    def begin(self) -> None:
        stream, self.fp = self.fp, cast(BufferedReader, _Head(self.fp))
        try:
            super().begin()
            while self.status < 200:
                self.headers = None  # type: ignore[assignment]  # Or `begin` does nothing.
                super().begin()
        finally:
            self.fp = self.fp and stream
        if self.headers.get("Transfer-Encoding", "").strip().lower().endswith("chunked"):
            self.chunked, self.chunk_left, self.length = True, None, None
            del self.headers["Content-Length"]


def may_pass(status: int) -> bool:
    """Says whether a request that failed with this status is worth making again."""
    return status in (408, 409, 423, 425, 429) or status >= 500


def new_manager(
    route: Route | None, proxy: Proxy | None, policy: OriginPolicy | None, timeout: float
) -> urllib3.PoolManager:
    """Returns pools for HTTPS by `route`, or without one, for plain HTTP. Blocks."""
    options: dict[str, Any] = {"num_pools": 64, "maxsize": _CONNECTIONS_PER_HOST}
    if route:
        options["ssl_context"] = route.tls_context()
        if not route.verify:
            options["cert_reqs"] = "CERT_NONE"
            warnings.simplefilter("ignore", InsecureRequestWarning)  # The user asked for it.
    if proxy and proxy.scheme == "https":
        options["proxy_ssl_context"] = Route(verify=not route or route.verify).tls_context()
        options.setdefault("ssl_context", options["proxy_ssl_context"])
    manager = (
        urllib3.ProxyManager(str(proxy), proxy_headers=proxy.headers, **options)
        if proxy and not proxy.is_socks
        else urllib3.PoolManager(**options)
    )

    class Connection(_Connection):
        way = proxy, policy, timeout

    class SecureConnection(Connection, HTTPSConnection):
        pass

    class Pool(urllib3.HTTPConnectionPool):
        ConnectionCls = Connection

    class SecurePool(urllib3.HTTPSConnectionPool):
        ConnectionCls = SecureConnection

    manager.pool_classes_by_scheme = {"http": Pool, "https": SecurePool}
    return manager


class _Connection(HTTPConnection):
    """A connection to a server or to its proxy."""

    response_class = _Reply
    way: tuple[Proxy | None, OriginPolicy | None, float]

    def _new_conn(self) -> socket.socket:
        """Applies the policy here, so that no redirect or spelling of a URL gets round it."""
        (proxy, policy, timeout), host = self.way, self._dns_host.strip("[]")
        if policy:
            return policy.connect(host, self.port, timeout)
        if not proxy:
            return connect_to_any(addresses_of(host, self.port), timeout)
        try:
            connected = connect_to_any(addresses_of(proxy.host, proxy.port), timeout)
        except OSError as error:
            raise ProxyError("cannot connect", error) from error
        try:
            if proxy.is_socks:
                socks.open_tunnel(connected, proxy, host, self.port)
        except BaseException:
            connected.close()
            raise
        return connected

    def _tunnel(self) -> None:
        """Asks in HTTP/1.1 with every Python, and tells a refusal from a failure."""
        proxy = self.way[0]
        assert proxy and self._tunnel_host and self._tunnel_port  # noqa: PT018  Only for mypy.
        place = authority(self._tunnel_host.strip("[]"), self._tunnel_port)
        headers = {"Host": place, "User-Agent": USER_AGENT} | proxy.headers
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        self.send(f"CONNECT {place} HTTP/1.1\r\n{lines}\r\n".encode())
        with closing(_Reply(self.sock, method="CONNECT")) as reply:
            reply.begin()
        if reply.status >= 300:
            said = f"the proxy {proxy} answers HTTP {reply.status} {printable(reply.reason[:80])}"
            raise (UnavailableError if may_pass(reply.status) else ProxyRefusalError)(said.rstrip())

    def request(
        self, method: str, url: str, body: Any = None, headers: Any = None, *more: Any, **named: Any
    ) -> None:
        sent = dict(headers)
        # A proxy is given the whole URL.
        site = "" if url.startswith("/") else "/".join(url.partition("?")[0].split("/")[:3])
        super().request(method, site + sent.pop(TARGET), body, sent, *more, **named)
