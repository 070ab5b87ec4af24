"""A TCP relay on loopback that adds delay, limits bandwidth, counts bytes, and can go silent."""

import queue
import socket
import threading
import time
from contextlib import suppress

from tests.support.environment import LOOPBACK

_QUEUED_CHUNKS = 64
_CHUNK_BYTES = 1 << 20
_LIMITED_CHUNK_BYTES = 32 << 10  # Small, so that connections take turns on the link.
_CATCH_UP_SECONDS = 0.02  # A thread that wakes late must not slow the link.


class _Link:
    """One direction of a link, which all connections share."""

    def __init__(self, bits_per_second):
        self._rate = bits_per_second / 8
        self._free_at = 0.0
        self._lock = threading.Lock()

    def arrival(self, size, earliest):
        """Reserves the link for a chunk, and returns the time at which its last byte arrives."""
        with self._lock:
            start = max(self._free_at, earliest, time.monotonic() - _CATCH_UP_SECONDS)
            self._free_at = start + size / self._rate
            return self._free_at


class Relay:
    def __init__(self, port, round_trip=0.0, bits_per_second=None):
        """On a limited link, a new connection also takes the round trip of TCP's handshake."""
        self._links = [bits_per_second and _Link(bits_per_second) for _ in ("up", "down")]
        self._handshake = round_trip if bits_per_second else 0.0
        self._chunk_bytes = _LIMITED_CHUNK_BYTES if bits_per_second else _CHUNK_BYTES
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
                opened = time.monotonic() + self._handshake
                up, down = self._links
                for source, sink, counts, link in (
                    (client, server, [], up),
                    (server, client, self._received, down),
                ):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    line = queue.Queue(_QUEUED_CHUNKS)
                    for work, *arguments in (
                        (self._read, source, line, opened, counts is not self._received),
                        (self._write, sink, line, link, counts),
                    ):
                        threading.Thread(target=work, args=arguments, daemon=True).start()

    def _read(self, source, line, opened, is_client):
        with suppress(OSError):
            while chunk := source.recv(self._chunk_bytes):
                if is_client and self.cuts_at(chunk):
                    self.cut()
                    break
                line.put((max(time.monotonic(), opened) + self._delay, chunk))
        line.put(None)

    def _write(self, sink, line, link, counts):
        how = socket.SHUT_WR
        while item := line.get():
            due, chunk = item
            if how != socket.SHUT_WR:
                continue
            if link:
                due = link.arrival(len(chunk), due)
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            counts.append(len(chunk))
            try:
                if sink not in self._silenced:
                    sink.sendall(chunk)
            except OSError:
                how = socket.SHUT_RDWR
        with suppress(OSError):
            sink.shutdown(how)
