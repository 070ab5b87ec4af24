"""Failed requests: one log line each, and no second wait when the kernel repeats a read."""

import logging
import time
from dataclasses import dataclass

from cachetools import TTLCache

from cas.errors import CasError
from fsmount.fs.nodes import Node

log = logging.getLogger(__name__)

_REPEAT_SECONDS = 0.25


@dataclass
class _FailedRead:
    at: float
    was_repeated: bool = False


class Failures:
    def __init__(self) -> None:
        self.count = 0
        self.last: str | None = None
        self._reads: TTLCache[int, _FailedRead] = TTLCache(4096, _REPEAT_SECONDS)

    def report(self, action: str, node: Node, error: Exception) -> None:
        is_expected = isinstance(error, CasError)
        cause = str(error) if is_expected else f"internal error: {error!r}"
        self.count += 1
        self.last = f"cannot {action} {node.path}: {cause}"
        log.error("%s", self.last, exc_info=None if is_expected else error)

    def report_read(self, node: Node, error: Exception, started: float) -> None:
        """One call to read() can be several requests, which then fail together."""
        earlier = self._reads.get(node.number)
        if earlier is None or earlier.at < started:
            self._reads[node.number] = _FailedRead(time.monotonic())
            self.report("read", node, error)

    def is_repeat(self, node: Node) -> bool:
        """When a read-ahead fails, the kernel asks once more at once, on behalf of the same call.

        Trying again would double the time that the caller waits.
        """
        earlier = self._reads.get(node.number) if self.count else None
        if earlier is None or earlier.was_repeated:
            return False
        earlier.was_repeated = True
        return True
