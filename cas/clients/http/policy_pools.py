"""Connection pools that reach only what a policy permits."""

import socket

import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection

from cas.fetching.origin_policy import OriginPolicy


def confine(manager: urllib3.PoolManager, policy: OriginPolicy, timeout: float) -> None:
    """The check is made where the socket is, so no redirect or spelling of a URL gets round it."""

    class Connection(HTTPConnection):
        def _new_conn(self) -> socket.socket:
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
