"""The nested groups that a file belongs to, with what each still lacks and what it has cost."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import trio

from cas.digest import Digest
from cas.tree import MAX_DEPTH, Deferred, Directory, Entry, File, Listing, Prefetcher
from fsmount.view.nodes import Node

_RUN = 64  # Entries of the smallest group.
_FAN_OUT = 16
_MOST_BYTES_OF_A_FILE = 128 << 20
_LONGEST_SUFFIX_WITH_DIGITS = 4
_OWN_FILES = b""


def type_of(name: bytes) -> bytes:
    """Returns the suffix of a name, or one type for all suffixes that are numbers or hashes.

    Names without one are of two types, as those that start with a capital are rarely data.
    """
    _, dot, suffix = name.rpartition(b".")
    if not dot:
        return b"A" if name[:1].isupper() else b""
    is_word = suffix.isalpha() or len(suffix) <= _LONGEST_SUFFIX_WITH_DIGITS
    return suffix.lower() if is_word and not suffix.isdigit() else b"0"


class Blob(NamedTuple):
    """A blob that a file needs. Its size is None if only fetching can tell it."""

    fetcher: Prefetcher[Any]
    key: Hashable
    size: int | None
    name: bytes  # The file's.


def _missing_blobs(name: bytes, entry: Entry) -> list[Blob]:
    """Returns what a guess at an entry would fetch. Of a file read by range, that is its start."""
    if isinstance(entry, Deferred):
        if entry.fetcher.is_local(entry.key):
            return []
        return [Blob(entry.fetcher, entry.key, None if entry.size is None else entry.weight, name)]
    if not isinstance(entry, File):
        return []
    if isinstance(entry.content, Digest):
        digests = [entry.content]
    else:
        extents = entry.extents(0, 1 if entry.is_ranged else _MOST_BYTES_OF_A_FILE)
        digests = [each.blob for each in extents]
    return [Blob(entry.blobs, d, d.size, name) for d in digests if not entry.blobs.is_local(d)]


@dataclass(slots=True)
class Amount:
    """A count of blobs, the sum of the sizes that are known, and how many have no known size."""

    blobs: int = 0
    size: int = 0
    unsized: int = 0


class Group:
    """All that is below a directory, or with `span`, the files at those positions of its listing.

    A group is *surveyed* once its parts are known, or if it has none, once its files are counted.
    """

    def __init__(self, parent: "Group | None", key: Any, node: Node, span: range | None) -> None:
        self.parent, self.key, self.node, self.span = parent, key, node, span
        self.parts: dict[Any, Group] = {}
        self.missing: dict[bytes, Amount] = {}  # By type, as far as it is surveyed.
        self._blobs: dict[bytes, list[Blob]] = {}  # Only a smallest group has any.
        # The most blobs of each type that the outermost group has lacked at a time.
        self.counts: dict[bytes, int] = parent.counts if parent else {}
        self.is_surveyed = False
        self.unsurveyed = 0  # Groups, among this and all inside it.
        # The seconds waited for files in it, and for those in its busiest part, by kind of miss.
        self._waited: defaultdict[object, float] = defaultdict(float)
        self._busiest: defaultdict[object, float] = defaultdict(float)
        for each in self.lineage():
            each.unsurveyed += 1

    @property
    def is_smallest(self) -> bool:
        return self.span is not None and len(self.span) <= _RUN

    def lineage(self) -> Iterator["Group"]:
        group: Group | None = self
        while group is not None:
            yield group
            group = group.parent

    def note_wait(self, kind: object, seconds: float) -> None:
        in_part = seconds
        for group in self.lineage():
            group._busiest[kind] = max(group._busiest[kind], in_part)
            in_part = group._waited[kind] = group._waited[kind] + seconds

    def waited(self, kind: object, *, is_whole: bool = False) -> float:
        """Leaves out the busiest part, as a reader that stays in one says nothing of the others."""
        return self._waited[kind] - (0 if is_whole else self._busiest[kind])

    def subdirectory(self, node: Node) -> "Group":
        return self._part(node.name, node, None)

    def run_at(self, listing: Listing, name: bytes) -> "Group":
        """Returns the smallest group that has the file `name` of this directory."""
        position = min(bisect_left(listing.names, name), len(listing) - 1)
        group = self._part(_OWN_FILES, self.node, range(len(listing)))
        while spans := group._spans():
            span = spans[(position - spans[0].start) // len(spans[0])]
            group = group._part(span.start, self.node, span)
        return group

    def _part(self, key: Any, node: Node, span: range | None) -> "Group":
        if key not in self.parts:
            self.parts[key] = Group(self, key, node, span)
        return self.parts[key]

    def _spans(self) -> list[range]:
        span, step = self.span or range(0), _RUN
        while step * _FAN_OUT < len(span):
            step *= _FAN_OUT
        return [span[at : at + step] for at in range(0, len(span), step)] if span[_RUN:] else []

    async def survey(self, listing: Listing) -> int:
        """Returns how many entries that took looking at."""
        looked_at = 1
        if self.span is None:
            self._part(_OWN_FILES, self.node, range(len(listing)))
            may_go_down = listing.directory_count and len(list(self.lineage())) < MAX_DEPTH
            for looked_at, (name, entry) in enumerate(listing if may_go_down else (), 1):
                if isinstance(entry, Directory) and entry.may_be_guessed:
                    self.subdirectory(Node(self.node, name, entry))
                if looked_at % (_RUN * _FAN_OUT) == 0:
                    await trio.lowlevel.checkpoint()
        elif spans := self._spans():
            for span in spans:
                self._part(span.start, self.node, span)
        else:
            looked_at = len(self.span)
            for position in self.span if self.span.stop <= len(listing) else ():
                if blobs := _missing_blobs(
                    name := listing.names[position], listing.entries[position]
                ):
                    self._blobs.setdefault(type_of(name), []).extend(blobs)
            for file_type, blobs in self._blobs.items():
                self._count(file_type, blobs, 1)
        self._set_surveyed(is_surveyed=True)
        return looked_at

    def forget_survey(self) -> None:
        """Has a smallest group counted again, as files may have come or gone meanwhile."""
        for file_type in list(self._blobs):
            self.take(file_type, len(self._blobs[file_type]))
        self._set_surveyed(is_surveyed=False)

    def take(self, file_type: bytes, most: int) -> list[Blob]:
        """Returns some of the blobs that a smallest group lacks, and stops counting them."""
        blobs = self._blobs.pop(file_type)
        if rest := blobs[most:]:
            self._blobs[file_type] = rest
        self._count(file_type, blobs[:most], -1)
        return blobs[:most]

    def runs(self, types: frozenset[bytes], start: Any, *, backwards: bool) -> Iterator["Group"]:
        """Yields the smallest groups that lack any of `types`, from the part `start` onward.

        Each is yielded again for as long as it lacks any.
        """
        pending = [self]
        while pending:
            if types.isdisjoint((group := pending.pop()).missing):
                continue
            keys = sorted(group.parts, reverse=backwards)
            if group is self and start in group.parts:
                at = keys.index(start)
                keys = keys[at:] + keys[:at][::-1]
            pending += (group.parts[key] for key in reversed(keys))
            while not keys and not types.isdisjoint(group.missing):
                yield group

    def _set_surveyed(self, *, is_surveyed: bool) -> None:
        change, self.is_surveyed = self.is_surveyed - is_surveyed, is_surveyed
        for group in self.lineage():
            group.unsurveyed += change

    def _count(self, file_type: bytes, blobs: list[Blob], sign: int) -> None:
        sizes = [blob.size for blob in blobs if blob.size is not None]
        count, size, unsized = (
            sign * len(blobs),
            sign * sum(sizes),
            sign * (len(blobs) - len(sizes)),
        )
        for group in self.lineage():
            total = group.missing[file_type] = group.missing.get(file_type) or Amount()
            total.blobs += count
            total.size += size
            total.unsized += unsized
            if not total.blobs:
                del group.missing[file_type]
        self.counts[file_type] = max(self.counts.get(file_type, 0), total.blobs)
