"""Connects to whichever address of a host answers first, as RFC 8305 describes. It all blocks."""

import os
import selectors
import socket
import time
from collections import deque
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, cast

SocketAddress = tuple[Any, ...]  # As `socket.connect` takes it: the IP address, the port, and more.

_HEAD_START_SECONDS = 0.2


def addresses_of(host: str, port: int) -> list[SocketAddress]:
    """Returns them best first. Every name below localhost is this machine, by RFC 6761."""
    host = "localhost" if host.lower().endswith(".localhost") else host
    return [each[4] for each in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)]


def connect_to_any(addresses: Sequence[SocketAddress], timeout: float) -> socket.socket:
    """Tries each address once the one before has failed or had its head start."""
    waiting, deadline = deque(_alternating(addresses)), time.monotonic() + timeout
    failure: OSError | None = None
    with selectors.PollSelector() as attempts:
        try:
            while waiting or attempts.get_map():
                if (left := deadline - time.monotonic()) <= 0:
                    raise TimeoutError("timed out")
                try:
                    if waiting:
                        attempts.register(_start(waiting.popleft()), selectors.EVENT_WRITE)
                    for key, _ in attempts.select(_HEAD_START_SECONDS if waiting else left):
                        attempts.unregister(key.fileobj)
                        return _finish(cast(socket.socket, key.fileobj), timeout)
                except OSError as error:
                    # That a machine has no IPv6 tells less than that the server refuses.
                    failure = failure if isinstance(failure, ConnectionError) else error
        finally:
            for key in attempts.get_map().values():
                cast(socket.socket, key.fileobj).close()
    assert failure
    raise failure


def _family(address: SocketAddress) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address[0] else socket.AF_INET


def _alternating(addresses: Sequence[SocketAddress]) -> list[SocketAddress]:
    """Takes IPv6 and IPv4 in turns, as a network that is broken is mostly so for a whole family."""
    first = [each for each in addresses if _family(each) == _family(addresses[0])]
    second = [each for each in addresses if each not in first]
    return [each for pair in zip_longest(first, second) for each in pair if each]


def _start(address: SocketAddress) -> socket.socket:
    attempt = socket.socket(_family(address), socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        attempt.connect(address)
    except BlockingIOError:
        pass
    except OSError:
        attempt.close()
        raise
    return attempt


def _finish(attempt: socket.socket, timeout: float) -> socket.socket:
    if number := attempt.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        attempt.close()
        raise OSError(number, os.strerror(number))
    attempt.settimeout(timeout)
    attempt.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return attempt
