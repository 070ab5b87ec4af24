"""A company's proxies on loopback. Whatever host they are asked for, they connect to loopback."""

import select
import socket
import socketserver
import threading
from base64 import b64encode
from contextlib import suppress
from urllib.parse import urlsplit

from tests.support.environment import LOOPBACK
from tests.support.web import WebServer


def _relay(client, server):
    peers = {client: server, server: client}
    with suppress(OSError):
        while True:
            for ready in select.select(list(peers), [], [])[0]:
                if not (data := ready.recv(1 << 16)):
                    return
                peers[ready].sendall(data)


class HttpProxy(WebServer):
    def __init__(self, certificate=None):
        super().__init__(certificate)
        self.login = None  # USER:PASSWORD, as bytes.
        self.status = 200
        self.asked = []

    def answer(self, exchange):
        self.asked.append(exchange.path)
        wanted = self.login and f"Basic {b64encode(self.login).decode()}"
        if wanted and exchange.headers["Proxy-Authorization"] != wanted:
            return exchange.reply(407, headers={"Proxy-Authenticate": 'Basic realm="proxy"'})
        if self.status >= 300 or not exchange.headers["Host"]:
            return exchange.reply(self.status if self.status >= 300 else 400)
        exchange.close_connection = True
        is_tunnel = exchange.command == "CONNECT"
        port = urlsplit("//" * is_tunnel + exchange.path).port
        with socket.create_connection((LOOPBACK, port)) as server:
            if is_tunnel:
                exchange.wfile.write(b"HTTP/1.1 %d Connected\r\nVia: it\r\n\r\n" % self.status)
            else:
                target = exchange.path.split("/", 3)[3]
                head = f"{exchange.command} /{target} HTTP/1.0\r\nConnection: close\r\n\r\n"
                server.sendall(head.encode())
            return _relay(exchange.connection, server)


class _SocksExchange(socketserver.StreamRequestHandler):
    def handle(self):
        port, granted = self._version_4() if self.rfile.read(1) == b"\4" else self._version_5()
        if port:
            with socket.create_connection((LOOPBACK, port)) as server:
                self.wfile.write(granted)
                _relay(self.connection, server)

    def _counted(self):
        return self.rfile.read(self.rfile.read(1)[0])

    def _terminated(self):
        return b"".join(iter(lambda: self.rfile.read(1) or b"\0", b"\0"))

    def _version_4(self):
        port, address = int.from_bytes(self.rfile.read(3)[1:]), self.rfile.read(4)
        user = self._terminated()
        self.server.asked.append((user, self._terminated() if address[0] == 0 else "an address"))
        return port, b"\0\x5a" + bytes(6)

    def _version_5(self):
        proxy, methods, login = self.server, self._counted(), None
        method = 2 if proxy.login else 0
        verdict = bytes([5, method if method in methods else 255])
        if method == 2 and 2 in methods:
            self.wfile.write(verdict)
            self.rfile.read(1)
            login = self._counted() + b":" + self._counted()
            verdict = bytes([1, login != proxy.login])
        if login != proxy.login:
            proxy.asked.append((login, None))  # Before the client can have ended.
            self.wfile.write(verdict)
            return None, None
        self.wfile.write(verdict)
        kind = self.rfile.read(4)[3]
        host = self._counted() if kind == 3 else self.rfile.read(4 * kind) and "an address"
        port = int.from_bytes(self.rfile.read(2))
        proxy.asked.append((login, host))
        if proxy.code:
            self.wfile.write(bytes([5, proxy.code, 0, 1]) + bytes(6))
            return None, None
        return port, b"\5\0\0\3\5proxy\0\0"


class SocksProxy(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__((LOOPBACK, 0), _SocksExchange)
        self.address = f"{LOOPBACK}:{self.server_address[1]}"
        self.login = None
        self.code = 0  # Of version 5's reply.
        self.asked = []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
