"""A mount's status as Prometheus metrics."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

import trio
from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from cas.errors import CasError
from cas.util.listen import Listen
from cas.util.metrics import serving_metrics
from fsmount.mounts.control import Message

_PORT_SECONDS, _PAUSE_SECONDS = 2.0, 0.05
_OF_THE_MOUNT = {
    "inodes": ("inodes", "Inodes that the kernel holds"),
    "cache_size": ("cache_limit_bytes", "The cache's limit on disk"),
    "cache_used": ("cache_used_bytes", "What the cache takes on disk"),
}
_COUNTERS = {
    "requests": ("requests", "Requests to the origin"),
    "bytes_fetched": ("fetched_bytes", "Bytes received from the origin"),
    "cache_hits": ("cache_hits", "Blocks read from the cache"),
    "cache_misses": ("cache_misses", "Blocks that a reader had to wait for"),
    "errors": ("errors", "Failed calls and failed attempts to resolve"),
}


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], Message]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        for key, (name, text) in _OF_THE_MOUNT.items():
            yield GaugeMetricFamily(f"fsmount_{name}", text, status[key])
        for key, (name, text) in _COUNTERS.items():
            counter = CounterMetricFamily(f"fsmount_{name}", text, labels=["source"])
            for label, source in status["sources"].items():
                counter.add_metric([label], source[key])
            yield counter
        age = GaugeMetricFamily("fsmount_age_seconds", "Since it was resolved", labels=["source"])
        up = GaugeMetricFamily("fsmount_current", "0 if its origin is failing", labels=["source"])
        for label, source in status["sources"].items():
            up.add_metric([label], source["state"] in ("current", "unused"))
            if source["age_seconds"] is not None:
                age.add_metric([label], source["age_seconds"])
        yield from (age, up)


async def serve_status(listen: Listen, status: Callable[[], Message], exits: ExitStack) -> None:
    """Waits a little for the port, which a mount that has just been detached is giving up."""
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    ProcessCollector(registry=registry)
    deadline = trio.current_time() + _PORT_SECONDS
    while True:
        try:
            return exits.enter_context(serving_metrics(listen, registry))
        except CasError:
            if trio.current_time() > deadline:
                raise
        await trio.sleep(_PAUSE_SECONDS)
