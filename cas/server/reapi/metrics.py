"""What the server tells Prometheus."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from cas.server.reapi.local import LocalStore
from cas.server.reapi.store import Store

_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 600)


class Metrics:
    def __init__(self, store: Store) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.calls = self._counter("calls", "Calls that have ended.", "method", "code")
        self.sent = self._counter("sent_bytes", "Bytes of replies.")
        self.received = self._counter("received_bytes", "Bytes of requests.")
        self.fetches = self._counter(
            "fetches", "Fetch calls, by how they were answered.", "outcome"
        )
        self.origin_bytes = self._counter("origin_bytes", "Bytes taken from origins.")
        self.seconds = Histogram(
            "fsmount_server_call_seconds",
            "How long calls took.",
            ["method"],
            registry=self.registry,
            buckets=_BUCKETS,
        )
        self.under_way = self._gauge("fetches_under_way", "Fetches that are running or queued.")
        if isinstance(store, LocalStore):
            self._gauge("store_bytes", "Bytes in the store.").set_function(store.bytes_used)
            self._gauge("store_room_bytes", "Bytes that are free or evictable.").set_function(
                store.room
            )
            evicted = self._gauge("store_evicted_bytes", "Bytes evicted since the start.")
            evicted.set_function(lambda: store.bytes_evicted)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"fsmount_server_{name}", meaning, labels, registry=self.registry)

    def _gauge(self, name: str, meaning: str) -> Gauge:
        return Gauge(f"fsmount_server_{name}", meaning, registry=self.registry)
