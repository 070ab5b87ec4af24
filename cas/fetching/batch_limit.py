"""How large a batch may be, as learnt from refusals and from slow answers."""

import math

_SMALLEST_PACE = 32 << 10
_FIRST_WAIT = 8  # In requests that succeed.
_LONGEST_WAIT = 4096


class BatchLimit:
    """Halves when a batch is refused, and is lifted again later, as the cause may have passed."""

    def __init__(self) -> None:
        self.accepted = math.inf  # What the origin takes.
        self.pace = math.inf  # What the link can carry in good time.
        self._successes = 0
        self._wait = _FIRST_WAIT // 2

    def note_refusal(self, size: int) -> None:
        if self.accepted == math.inf:  # A real limit is tried ever more rarely.
            is_real = self._successes <= 4 * self._wait or self._wait < _FIRST_WAIT
            self._wait = min(2 * self._wait, _LONGEST_WAIT) if is_real else _FIRST_WAIT
        self.accepted, self._successes = min(self.accepted, size // 2), 0

    def note_success(self) -> None:
        """Of any request, as a limit of next to nothing leaves only streams."""
        self._successes += 1
        if self._successes == self._wait:
            self.accepted = math.inf

    def note_time(self, size: int, *, is_slow: bool) -> None:
        self.pace = max(_SMALLEST_PACE, min(self.pace, size // 2) if is_slow else self.pace + size)
