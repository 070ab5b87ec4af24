"""Static files over HTTP, with ranges and ETags or without, and with faults to inject."""

import hashlib
import re
from collections import deque

from tests.support.web import WebServer


class FileServer(WebServer):
    def __init__(self, certificate=None, *, ranges=True, etags=True, lengths=True):
        super().__init__(certificate)
        self.ranges, self.etags, self.lengths = ranges, etags, lengths
        self.authorization = None  # The header that every request must have.
        self.redirects = {}
        self.extra_headers = {}
        self.break_after = deque()  # The next replies break off after so many bytes.
        self.requests = []  # The path and headers of each.
        self.bytes_sent = 0
        self._files = {}

    def add(self, name, data):
        self._files[f"/{name}"] = data, f'"{hashlib.md5(data).hexdigest()}"'
        return f"{self.url}/{name}"

    def answer(self, exchange):
        path = re.sub(r"^http://[^/]*|\?.*", "", exchange.path)  # It also serves as a proxy.
        asked = exchange.headers
        self.requests.append((exchange.path, asked))
        if self.authorization and asked["Authorization"] != self.authorization:
            return exchange.reply(401, headers={"WWW-Authenticate": "Basic"})
        if path in self.redirects:
            return exchange.reply(302, headers={"Location": self.redirects[path]})
        if path not in self._files:
            return exchange.reply(404)
        data, etag = self._files[path]
        status, headers = 200, self.extra_headers | ({"ETag": etag} if self.etags else {})
        if self.etags and asked["If-None-Match"] == etag:
            return exchange.reply(304, headers=headers)
        if asked["If-Match"] not in (None, etag):
            return exchange.reply(412)
        if self.ranges:
            headers["Accept-Ranges"] = "bytes"
            if asked["Range"] and asked["If-Range"] in (None, etag):
                first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", asked["Range"]).groups()
                start, end = int(first), min(int(last or len(data)) + 1, len(data))
                if start >= len(data):
                    return exchange.reply(416)
                headers["Content-Range"] = f"bytes {start}-{end - 1}/{len(data)}"
                status, data = 206, data[start:end]
        sent = data[: self.break_after.popleft()] if self.break_after else data
        self.bytes_sent += len(sent)
        if self.lengths:
            return exchange.reply(status, sent, headers, length=len(data))
        exchange.close_connection = True
        return exchange.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + sent)
