"""Divides a large directory of a manifest into pages, each with one range of its names."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from weakref import WeakKeyDictionary

from cas.clients.arvados.manifest import Folder, Run
from cas.paging import LARGE_DIRECTORY, PAGE_ENTRIES, page_number


@dataclass(slots=True)
class Page:
    """The runs that name the files of a page, and the names of its subdirectories."""

    lowest: bytes
    size: int = 0
    runs: list[Run] = field(default_factory=list)
    folders: list[bytes] = field(default_factory=list)


class Pages:
    """The pages of one directory, with their lowest names and positions as `PagedListing` asks."""

    def __init__(self, folder: Folder) -> None:
        runs = sorted(folder.runs, key=lambda run: run.lowest)
        is_in_order = all(a.highest < b.lowest for a, b in pairwise(runs))
        if is_in_order and len(folder.folders) <= LARGE_DIRECTORY:
            self.pages = _of_whole_runs(runs, folder)
        else:
            self.pages = _of_divided_runs(folder)
        self.lowest = [page.lowest for page in self.pages]
        self.starts = list(accumulate((page.size for page in self.pages), initial=0))


# Each lasts for as long as its manifest stays parsed.
pages_by_folder: WeakKeyDictionary[Folder, Pages] = WeakKeyDictionary()


def _of_whole_runs(runs: Sequence[Run], folder: Folder) -> list[Page]:
    """For a normalized manifest, this takes no look at the single files."""
    pages = [Page(b"")]
    for run in runs:
        if pages[-1].size >= PAGE_ENTRIES:
            pages.append(Page(run.lowest))
        pages[-1].runs.append(run)
        pages[-1].size += run.file_count
    lowest = [page.lowest for page in pages]
    for name in folder.folders:
        page = pages[page_number(lowest, name)]
        page.folders.append(name)
        page.size += 1
    return pages


def _of_divided_runs(folder: Folder) -> list[Page]:
    files = {name for run in folder.runs for name, _, _ in run.segments()}
    names = sorted(files.union(folder.folders))
    lowest = names[::PAGE_ENTRIES]
    pages = [Page(name, PAGE_ENTRIES) for name in lowest]
    pages[-1].size = len(names) - PAGE_ENTRIES * (len(pages) - 1)
    for run in folder.runs:  # In the manifest's order, in which the parts of a file are joined.
        tokens: defaultdict[int, list[bytes]] = defaultdict(list)
        for token, (name, _, _) in zip(run.tokens.split(b" ")[1:], run.segments(), strict=True):
            tokens[page_number(lowest, name)].append(b" " + token)
        for number, own in tokens.items():
            pages[number].runs.append(run._replace(tokens=b"".join(own)))
    for name in folder.folders:
        pages[page_number(lowest, name)].folders.append(name)
    return pages
