"""Positions in the listing of a directory that changes while it is being read."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import count

DOTS = 2  # The positions that "." and ".." take.


class Names:
    """A name keeps its position until it is removed, and a new one comes last."""

    def __init__(self, names: Iterable[bytes]) -> None:
        self._next = count(DOTS + 1)
        self._positions = {name: next(self._next) for name in names}
        self._order = [(position, name) for name, position in self._positions.items()]

    def __len__(self) -> int:
        return len(self._positions)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._positions)

    def add(self, name: bytes) -> None:
        if name not in self._positions:
            if len(self._order) > 2 * len(self._positions):
                self._order = [(position, each) for each, position in self._positions.items()]
            self._positions[name] = position = next(self._next)
            self._order.append((position, name))

    def discard(self, name: bytes) -> None:
        self._positions.pop(name, None)

    def update(self, added: Iterable[bytes], removed: Iterable[bytes]) -> None:
        for name in removed:
            self.discard(name)
        for name in added:
            self.add(name)

    def after(self, offset: int) -> Iterator[tuple[int, bytes]]:
        order = self._order
        for index in range(bisect_right(order, offset, key=lambda each: each[0]), len(order)):
            position, name = order[index]
            if self._positions.get(name) == position:
                yield position, name
