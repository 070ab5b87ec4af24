"""A threaded HTTP server on loopback, whose behaviour is one method."""

import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.environment import LOOPBACK


class Exchange(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.server.owner.answer(self)

    do_POST = do_PUT = do_HEAD = do_CONNECT = do_GET  # noqa: N815

    def body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers["Content-Length"] or 0))
        pieces = []
        while size := int(self.rfile.readline(), 16):
            pieces.append(self.rfile.read(size + 2)[:-2])
        self.rfile.readline()
        return b"".join(pieces)

    def reply(self, status, body=b"", headers=None, *, length=None):
        """With a `length` other than the body's, the connection breaks off after the body."""
        self.send_response_only(status)
        self.send_header("Content-Length", len(body) if length is None else length)
        for name, value in ({"Date": self.date_time_string()} | (headers or {})).items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)
        self.close_connection |= length not in (None, len(body))

    def log_message(self, *_):
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size = 128
    block_on_close = False

    def handle_error(self, request, client_address):
        pass  # Clients hang up when they have enough.


class WebServer:
    port = 0

    def __init__(self, certificate=None):
        self._server = _Server((LOOPBACK, self.port), Exchange)
        self._server.owner = self
        self.port = self._server.server_port
        self.url = f"{'https' if certificate else 'http'}://{LOOPBACK}:{self.port}"
        self.closing = threading.Event()
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            certificate.configure_cert(context)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)

    def answer(self, exchange):
        raise NotImplementedError

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closing.set()
        self._server.shutdown()
        self._server.server_close()
