"""Large directories, of which only the pages that are looked at are turned into objects."""

from array import array
from bisect import bisect_right
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import Any, Generic, TypeVar

from cachetools import LRUCache

from cas.tree import ENTRY_BYTES, Entry, Listing

T = TypeVar("T")

# Given an offset and a length, reads that part of a directory's blob.
ReadRange = Callable[[int, int], Awaitable[bytes]]

LARGE_DIRECTORY = 500  # Parsing a directory with fewer entries again takes a millisecond or two.
PAGE_ENTRIES = 32

_PAGES_KEPT = 16
_NAME_OVERHEAD = 48


class PagedListing(Listing):
    """A listing that makes its entries a page at a time."""

    __slots__ = (
        "_directories",
        "_held_bytes",
        "_lowest",
        "_make",
        "_pages",
        "_starts",
        "may_be_swept",
    )

    def __init__(
        self,
        lowest: Sequence[bytes],
        starts: Sequence[int],
        make: Callable[[int], Listing],
        held_bytes: int,
        directory_count: int,
    ) -> None:
        """Each page has its lowest name and its position. `starts` ends with the whole count.

        `make` gives a page by its number, from `held_bytes` of data that nothing else keeps.
        """
        self._lowest = lowest
        self._starts = starts
        self._make = make
        self._held_bytes = held_bytes
        self._directories = directory_count
        self._pages: LRUCache[int, Listing] = LRUCache(_PAGES_KEPT)
        self.names: Sequence[bytes] = _Column(self, attrgetter("names"))
        self.entries: Sequence[Entry] = _Column(self, attrgetter("entries"))
        self.index = None
        self.may_be_swept = True

    @property
    def memory_bytes(self) -> int:
        return self._held_bytes + _PAGES_KEPT * len(self) // len(self._lowest) * ENTRY_BYTES

    @property
    def directory_count(self) -> int:
        return self._directories

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[tuple[bytes, Entry]]:
        return chain.from_iterable(self.pages())

    def get(self, name: bytes) -> Entry | None:
        return self._page(page_number(self._lowest, name)).get(name)

    def pages(self) -> Iterator[Listing]:
        return map(self._page, range(len(self._lowest)))

    def page_at(self, position: int) -> tuple[int, Listing]:
        """Returns the page that has this position, and the position at which it starts."""
        number = bisect_right(self._starts, position) - 1
        return self._starts[number], self._page(number)

    def _page(self, number: int) -> Listing:
        page = self._pages.get(number)
        if page is None:
            page = self._pages[number] = self._make(number)
        return page


class _Column(Sequence[T], Generic[T]):
    """The names or the entries of a `PagedListing`, as one sequence."""

    def __init__(self, listing: PagedListing, of_page: Callable[[Listing], Sequence[T]]) -> None:
        self._listing = listing
        self._of_page = of_page
        self._last: tuple[int, Sequence[T]] = 0, ()  # Most readers ask for one after another.

    def __len__(self) -> int:
        return len(self._listing)

    def __iter__(self) -> Iterator[T]:
        return chain.from_iterable(map(self._of_page, self._listing.pages()))

    def __getitem__(self, index: Any) -> Any:
        start, values = self._last
        if isinstance(index, int) and 0 <= index - start < len(values):
            return values[index - start]
        position = range(len(self))[index]
        if isinstance(position, range):
            return [self[each] for each in position]
        start, page = self._listing.page_at(position)
        self._last = start, (values := self._of_page(page))
        return values[position - start]


def page_number(lowest: Sequence[bytes], name: bytes) -> int:
    """Returns the only page that could have `name`."""
    return max(bisect_right(lowest, name) - 1, 0)


class RecordIndex:
    """The `ListingIndex` of a blob that has a record for each entry, in any order.

    It keeps where the records of each page are, which takes about 3 bytes an entry.
    """

    def __init__(
        self,
        records: Iterable[tuple[bytes, int, int]],
        read: ReadRange,
        parse: Callable[[bytes], Listing],
        directory_count: int,
        other_bytes: int = 0,
    ) -> None:
        """`records` has each name with its start and end. `parse` takes any of them end to end.

        `other_bytes` is the memory that `parse` keeps.
        """
        ordered = sorted(records)
        self._read = read
        self._parse = parse
        self._directory_count = directory_count
        self._lowest = [name for name, _, _ in ordered[::PAGE_ENTRIES]]
        self._starts = array("I", [*range(0, len(ordered), PAGE_ENTRIES), len(ordered)])
        self._bounds = bounds = array("I")  # The start and end of each run of adjacent records.
        self._first_bounds = array("I")  # Where each page's are.
        for first in self._starts[:-1]:
            self._first_bounds.append(len(bounds))
            last_end = -1
            for _, start, end in ordered[first : first + PAGE_ENTRIES]:
                if start == last_end:
                    bounds[-1] = end
                else:
                    bounds.extend((start, end))
                last_end = end
        self._first_bounds.append(len(bounds))
        names_bytes = sum(map(len, self._lowest)) + _NAME_OVERHEAD * len(self._lowest)
        self.memory_bytes = other_bytes + names_bytes + bounds.itemsize * len(bounds)

    async def get(self, name: bytes) -> Entry | None:
        runs = self._runs(page_number(self._lowest, name))
        pieces = [await self._read(start, end - start) for start, end in runs]
        return self._parse(b"".join(pieces)).get(name)

    async def list(self) -> Listing:
        data = await self._read(0, max(self._bounds))

        def make(number: int) -> Listing:
            return self._parse(b"".join([data[start:end] for start, end in self._runs(number)]))

        return PagedListing(self._lowest, self._starts, make, len(data), self._directory_count)

    def _runs(self, number: int) -> Iterator[tuple[int, int]]:
        bounds = self._bounds[self._first_bounds[number] : self._first_bounds[number + 1]]
        return zip(bounds[::2], bounds[1::2], strict=True)
