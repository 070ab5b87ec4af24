"""Failed requests: one log line each, and no second long wait when the kernel repeats a read."""

import logging
import math
import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

from cachetools import TTLCache

from cas.errors import explained
from cas.fetching.demand import current_demand
from fsmount.view.nodes import Node

log = logging.getLogger(__name__)

_REPEAT_SECONDS = 0.25
_SLOW_SECONDS = 0.5
_LONGEST_REPEAT = 2.0


class HasPath(Protocol):
    @property
    def path(self) -> str: ...


class _FailedRead(NamedTuple):
    cause: str
    waited: float


class Failures:
    """Logs and counts failed requests, and remembers the latest failed reads."""

    def __init__(self, observer: Callable[[str, str], None]) -> None:
        """`observer` is told the path and the message of each failure."""
        self._observer = observer
        self.count = 0
        self.last: str | None = None
        self._reads: TTLCache[int, _FailedRead] = TTLCache(4096, _REPEAT_SECONDS)

    def report(self, action: str, node: HasPath, error: Exception) -> None:
        expected = explained(error)
        cause = expected or f"internal error: {error!r}"
        current_demand.get().has_failed = True
        self.count += 1
        self.last = f"cannot {action} {node.path}: {cause}"
        self._observer(node.path, self.last)
        log.error("%s", self.last, exc_info=None if expected else error)

    def report_read(self, node: Node, error: Exception, started: float) -> None:
        """Reports a failed read once, although one call to read() can be several requests."""
        current_demand.get().has_failed = True
        earlier = self._reads.get(node.number)
        self._reads[node.number] = _FailedRead(str(error), time.monotonic() - started)
        if earlier is None or earlier.cause != str(error):
            self.report("read", node, error)

    def time_limit_for(self, node: Node) -> float:
        """Returns how long a read may take.

        When a read-ahead fails, the kernel asks once more at once, on behalf of the same call.
        That looks just like a new call, so it is tried, but must not double the caller's wait.
        """
        earlier = self._reads.get(node.number) if self.count else None
        if earlier is None or earlier.waited < _SLOW_SECONDS:
            return math.inf
        return min(earlier.waited / 4, _LONGEST_REPEAT)
