"""Connection pools that read a reply's head as curl does, and reach only what a policy permits."""

import http.client
import re
import socket
from io import BufferedReader
from typing import cast

import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection

from cas.fetching.origin_policy import OriginPolicy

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


def install(manager: urllib3.PoolManager, policy: OriginPolicy | None, timeout: float) -> None:
    """The check is made where the socket is, so no redirect or spelling of a URL gets round it."""

    class Connection(HTTPConnection):
        response_class = _Reply

        def _new_conn(self) -> socket.socket:
            if policy is None:
                return super()._new_conn()
            connected = policy.connect(self.host.strip("[]"), self.port, timeout)
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return connected

    class SecureConnection(Connection, HTTPSConnection):
        pass

    class Pool(urllib3.HTTPConnectionPool):
        ConnectionCls = Connection

    class SecurePool(urllib3.HTTPSConnectionPool):
        ConnectionCls = SecureConnection

    manager.pool_classes_by_scheme = {"http": Pool, "https": SecurePool}
