"""Serves Prometheus metrics, for the daemon and the servers alike."""

from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, start_http_server

from cas.errors import CasError
from cas.util.listen import Listen


@contextmanager
def serving_metrics(listen: Listen, registry: CollectorRegistry) -> Iterator[None]:
    """Collectors are called on a thread of the HTTP server's."""
    try:
        server, thread = start_http_server(listen.port, listen.host, registry)
    except OSError as error:
        raise CasError(f"cannot serve metrics on {listen}: {error.strerror}") from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
        thread.join()
