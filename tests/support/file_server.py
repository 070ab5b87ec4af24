"""Static files over HTTP, with ranges and ETags or without, and with faults to inject."""

import hashlib
import re
from collections import deque
from email.utils import parsedate

from tests.support.web import WebServer


class FileServer(WebServer):
    def __init__(self, certificate=None, *, ranges=True, etags=True, lengths=True):
        super().__init__(certificate)
        self.ranges, self.etags, self.lengths = ranges, etags, lengths
        self.authorization = None  # The header that every request must have.
        self.redirects = {}
        self.extra_headers = {}
        self.intercept = lambda exchange: False  # True if it has answered.
        self.break_after = deque()  # The next replies break off after so many bytes.
        self.break_always = None
        self.requests = []  # The path and headers of each.
        self.bytes_sent = 0
        self._files = {}

    def add(self, name, data, headers=None):
        """A header that is None is left out."""
        etag = f'"{hashlib.md5(data).hexdigest()}"'
        self._files[f"/{name}"] = data, {"ETag": etag} | (headers or {})
        return f"{self.url}/{name}"

    def answer(self, exchange):
        path = re.sub(r"^http://[^/]*|\?.*", "", exchange.path)  # It also serves as a proxy.
        asked = exchange.headers
        self.requests.append((exchange.path, asked))
        if self.intercept(exchange):
            return None
        if self.authorization and asked["Authorization"] != self.authorization:
            return exchange.reply(401, headers={"WWW-Authenticate": "Basic"})
        if path in self.redirects:
            target = self.redirects[path]
            return exchange.reply(
                302, headers={"Location": target() if callable(target) else target}
            )
        if path not in self._files:
            return exchange.reply(404)
        return self._send_file(exchange, *self._files[path])

    def _send_file(self, exchange, data, own_headers):
        asked, status = exchange.headers, 200
        headers = self.extra_headers | own_headers | ({} if self.etags else {"ETag": None})
        etag, date, since = (
            headers["ETag"],
            headers.get("Last-Modified"),
            asked["If-Modified-Since"],
        )
        if etag and asked["If-None-Match"] == etag:
            return exchange.reply(304, headers=headers)
        if since and date and parsedate(date) <= parsedate(since):
            return exchange.reply(304)
        if asked["If-Match"] not in (None, etag):
            return exchange.reply(412)
        if self.ranges:
            headers["Accept-Ranges"] = "bytes"
            if asked["Range"] and asked["If-Range"] in (None, etag, date):
                first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", asked["Range"]).groups()
                start, end = int(first), min(int(last or len(data)) + 1, len(data))
                if start >= len(data):
                    return exchange.reply(416)
                headers["Content-Range"] = f"bytes {start}-{end - 1}/{len(data)}"
                status, data = 206, data[start:end]
        sent = data[: self.break_after.popleft()] if self.break_after else data[: self.break_always]
        self.bytes_sent += len(sent) * (exchange.command != "HEAD")
        if self.lengths:
            return exchange.reply(status, sent, headers, length=len(data))
        exchange.close_connection = True
        return exchange.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + sent)
