"""The listing of a giant directory, which makes objects only for the part that is looked at."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

from cachetools import LRUCache

from cas.clients.arvados.manifest import Run
from cas.tree import Entry, Listing

_PAGES_KEPT = 16


def in_order(runs: Sequence[Run]) -> list[Run] | None:
    """The runs sorted by their names, unless those overlap. In a normalized manifest none do."""
    ordered = sorted(runs, key=lambda run: run.lowest)
    return ordered if all(a.highest < b.lowest for a, b in pairwise(ordered)) else None


class PagedListing(Listing):
    """A listing that makes its entries a page at a time."""

    __slots__ = ("_lowest", "_make", "_others", "_pages", "_runs", "_starts")
    may_be_swept = False

    def __init__(
        self,
        runs: Sequence[Run],
        others: Mapping[bytes, Entry],
        make: Callable[[Sequence[Run]], dict[bytes, Entry]],
    ) -> None:
        """`runs` are in order and do not overlap. Each, with the `others` near it, is a page."""
        self._runs = runs
        self._make = make
        self._lowest = [b"", *(run.lowest for run in runs[1:])]
        self._others: list[dict[bytes, Entry]] = [{} for _ in runs]
        for name, entry in others.items():
            self._others[bisect_right(self._lowest, name) - 1][name] = entry
        sizes = (run.file_count + len(near) for run, near in zip(runs, self._others, strict=True))
        self._starts = list(accumulate(sizes, initial=0))
        self._pages: LRUCache[int, Listing] = LRUCache(_PAGES_KEPT)
        self.names = _Column(self, "names")
        self.entries = _Column(self, "entries")

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[tuple[bytes, Entry]]:
        for number in range(len(self._runs)):
            yield from self._page(number)

    def get(self, name: bytes) -> Entry | None:
        return self._page(bisect_right(self._lowest, name) - 1).get(name)

    def locate(self, index: int) -> tuple[Listing, int]:
        number = bisect_right(self._starts, index) - 1
        return self._page(number), index - self._starts[number]

    def _page(self, number: int) -> Listing:
        page = self._pages.get(number)
        if page is None:
            entries = self._make([self._runs[number]]) | self._others[number]
            page = self._pages[number] = Listing(entries.items())
        return page


class _Column(Sequence[Any]):
    """The names or the entries of a `PagedListing`, as one sequence."""

    def __init__(self, listing: PagedListing, name: str) -> None:
        self._listing = listing
        self._name = name

    def __len__(self) -> int:
        return len(self._listing)

    def __getitem__(self, index: int | slice) -> Any:
        positions = range(len(self))[index]
        if isinstance(positions, range):
            return [self[position] for position in positions]
        page, position = self._listing.locate(positions)
        return getattr(page, self._name)[position]
