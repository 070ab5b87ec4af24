"""A file server that counts only what it gets to send, and can have files too large for memory."""

import re
import socket
import threading

from tests.support.model import MIB, noise
from tests.support.web import WebServer

_CHUNK_BYTES = 256 << 10


class Generated:
    """Any number of bytes, made as they are sliced. Each MiB starts with its own number."""

    def __init__(self, size):
        self._size, self._filler = size, noise(MIB - 8)

    def __len__(self):
        return self._size

    def __getitem__(self, part):
        start, stop, _ = part.indices(self._size)
        numbers = range(start // MIB, -(-stop // MIB))
        data = b"".join(number.to_bytes(8) + self._filler for number in numbers)
        return data[start % MIB :][: stop - start]


class CountingServer(WebServer):
    def __init__(self, *, ranges=True):
        super().__init__()
        self.ranges = ranges
        self.etag_format = '"{}"'
        self.redirect = None  # Gives the URL that /latest/NAME leads to, less the name.
        self.break_after = None  # Every reply breaks off after so many bytes.
        self.requests = []  # The range of each.
        self.bytes_sent = 0
        self._counting = threading.Lock()
        self._files = {}

    def add(self, name, data):
        version = self._files.get(f"/{name}", (None, self.port << 8))[1] + 1
        self._files[f"/{name}"] = data, version
        return f"{self.url}/{name}"

    def answer(self, exchange):
        asked = exchange.headers
        self.requests.append(asked["Range"])
        if exchange.path.startswith("/latest/"):
            return exchange.reply(302, headers={"Location": self.redirect() + exchange.path[7:]})
        if exchange.path not in self._files:
            return exchange.reply(404)
        data, version = self._files[exchange.path]
        etag, start, end = self.etag_format.format(version), 0, len(data)
        status, headers = 200, {"ETag": etag} | ({"Accept-Ranges": "bytes"} if self.ranges else {})
        if asked["If-None-Match"] == etag:
            return exchange.reply(304, headers=headers)
        if asked["If-Match"] not in (None, etag):
            return exchange.reply(412)
        if self.ranges and asked["Range"] and asked["If-Range"] in (None, etag):
            first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", asked["Range"]).groups()
            status, start, end = 206, int(first), min(int(last or end) + 1, end)
            headers["Content-Range"] = f"bytes {start}-{end - 1}/{len(data)}"
        exchange.connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _CHUNK_BYTES)
        exchange.reply(status, b"", headers, length=end - start)
        stop = min(end, start + (self.break_after or end))
        exchange.close_connection = stop < end
        for offset in range(start, stop, _CHUNK_BYTES):
            chunk = data[offset : min(stop, offset + _CHUNK_BYTES)]
            with self._counting:
                self.bytes_sent += len(chunk)
            exchange.wfile.write(chunk)
        return None
