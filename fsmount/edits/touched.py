"""Which paths have been touched since a token was given out, for tools that would scan."""

import os

_MOST_PATHS = 200_000


class Touched:
    """Paths are like a/b. One that ends in a slash stands for a directory and all below it."""

    def __init__(self) -> None:
        self._run = os.urandom(8).hex()
        self.period = 0  # Each token begins one. Before the first, nothing needs to be noted.
        self._first_known = 1
        self._periods: dict[bytes, int] = {}  # The oldest comes first.

    def token(self) -> str:
        """Take it before asking what has changed, so that nothing falls between the two."""
        self.period += 1
        return f"{self._run}:{self.period}"

    def since(self, token: str) -> list[bytes] | None:
        """None if the token is from another run, or if anything may have changed since."""
        run, _, number = token.partition(":")
        if run != self._run or not number.isdecimal() or len(number) > 20:
            return None
        if not self._first_known <= (first := int(number)) <= self.period:
            return None
        paths = []
        for path, period in reversed(self._periods.items()):
            if period < first:
                break
            paths.append(path)
        return paths

    def note(self, place: bytes, *, is_directory: bool = False) -> None:
        if self.period and place:
            path = place[1:] + b"/" * is_directory
            self._periods.pop(path, None)
            self._periods[path] = self.period
            if len(self._periods) > _MOST_PATHS:
                self.note_everything()

    def note_everything(self) -> None:
        self._periods.clear()
        self._first_known = self.period + 1
