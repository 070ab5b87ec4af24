"""A TCP relay on loopback that adds delay, counts bytes, and can go silent."""

import queue
import socket
import threading
import time
from contextlib import suppress

from tests.support.environment import LOOPBACK

_QUEUED_CHUNKS = 64


class Relay:
    def __init__(self, port, round_trip=0.0):
        self._target = (LOOPBACK, port)
        self._delay = round_trip / 2
        self._listener = socket.create_server((LOOPBACK, 0), backlog=128)
        self.port = self._listener.getsockname()[1]
        self._sockets = []
        self._silenced = set()
        self._received = []
        self.cuts_at = lambda chunk: False  # Sees what clients send, before it is passed on.

    @property
    def bytes_received(self):
        """From the server."""
        return sum(self._received)

    def silence(self):
        """Existing connections stay open and carry nothing more. New ones work."""
        self._silenced.update(self._sockets)

    def cut(self):
        """Existing connections break. New ones work."""
        for each in list(self._sockets):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        for each in (self._listener, *self._sockets):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = socket.create_connection(self._target)
                except OSError:
                    client.close()
                    continue
                self._sockets += [client, server]
                for source, sink, counts in (
                    (client, server, []),
                    (server, client, self._received),
                ):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    line = queue.Queue(_QUEUED_CHUNKS)
                    for work in ((self._read, source, line, counts), (self._write, sink, line)):
                        threading.Thread(target=work[0], args=work[1:], daemon=True).start()

    def _read(self, source, line, counts):
        with suppress(OSError):
            while chunk := source.recv(1 << 20):
                if counts is not self._received and self.cuts_at(chunk):
                    self.cut()
                    break
                counts.append(len(chunk))
                line.put((time.monotonic() + self._delay, chunk))
        line.put(None)

    def _write(self, sink, line):
        how = socket.SHUT_WR
        while item := line.get():
            if (wait := item[0] - time.monotonic()) > 0:
                time.sleep(wait)
            try:
                if sink not in self._silenced:
                    sink.sendall(item[1])
            except OSError:
                how = socket.SHUT_RDWR
        with suppress(OSError):
            sink.shutdown(how)
