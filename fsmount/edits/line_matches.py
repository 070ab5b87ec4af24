"""Finds the lines that two texts have in common, in time that is nearly linear on any input.

Lines that each text has just once are matched first, which cuts the texts into small regions.
A region without such lines gets Myers' search for its shortest edit. Once the allowance of work is
spent, what is left counts as replaced: the patch is then longer, and still right.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from itertools import compress, count, pairwise
from operator import ne
from typing import NamedTuple

_STEPS_PER_LINE = 4
_STEPS_FOR_ANY_TEXT = 1_000_000
_MOST_EDITS = 1000  # In one search, whose memory grows with their square.

Lines = Sequence[bytes]


class Match(NamedTuple):
    """A run of equal lines, and the index at which it starts in each text."""

    old: int
    new: int
    length: int


def matches(old: Lines, new: Lines) -> list[Match]:
    """Returns runs of equal lines in order. One may begin where the last has ended."""
    found: list[Match] = []
    steps = _STEPS_FOR_ANY_TEXT + _STEPS_PER_LINE * (len(old) + len(new))
    pending = [(0, len(old), 0, len(new))]
    while pending:
        old_start, old_end, new_start, new_end = pending.pop()
        before, after = old[old_start:old_end], new[new_start:new_end]
        if set(before).isdisjoint(after):
            continue
        head = _common_start(before, after)
        tail = _common_start(before[head:][::-1], after[head:][::-1])
        found += Match(old_start, new_start, head), Match(old_end - tail, new_end - tail, tail)
        before, after = before[head : len(before) - tail], after[head : len(after) - tail]
        steps -= len(before) + len(after)
        if steps < 0 or not before or not after:
            continue
        old_start, new_start = old_start + head, new_start + head
        if anchors := _anchors(before, after):
            inner = [Match(i, j, 1) for i, j in anchors]
            pending += [
                (old_start + i + 1, old_start + next_i, new_start + j + 1, new_start + next_j)
                for (i, j), (next_i, next_j) in pairwise(
                    [(-1, -1), *anchors, (len(before), len(after))]
                )
                if next_i > i + 1 and next_j > j + 1
            ]
        else:
            inner, steps = _shortest_edit(before, after, steps)
        found += [Match(old_start + i, new_start + j, length) for i, j, length in inner]
    return sorted(each for each in found if each.length)


def _common_start(old: Lines, new: Lines) -> int:
    return next(compress(count(), map(ne, old, new)), min(len(old), len(new)))


def _anchors(old: Lines, new: Lines) -> list[tuple[int, int]]:
    """Returns the longest series of lines that both have once and in the same order."""
    old_counts, new_counts = Counter(old), Counter(new)
    places = {line: j for j, line in enumerate(new) if new_counts[line] == 1}
    pairs = [
        (i, places[line]) for i, line in enumerate(old) if line in places and old_counts[line] == 1
    ]
    lowest_ends: list[int] = []  # For each length of a series, the lowest index that ends one.
    lengths = []
    for _, j in pairs:
        lengths.append(length := bisect_left(lowest_ends, j))
        lowest_ends[length : length + 1] = (j,)
    series, wanted = [], len(lowest_ends) - 1
    for pair, length in zip(reversed(pairs), reversed(lengths), strict=True):
        if length == wanted:
            series.append(pair)
            wanted -= 1
    return series[::-1]


def _shortest_edit(old: Lines, new: Lines, steps: int) -> tuple[list[Match], int]:
    """Returns its matches, or none if it takes too long to find, and the steps that are left."""
    # By the difference between the two indexes: how far a path has got in `old`, and its matches.
    reached: dict[int, tuple[int, _Path]] = {1: (0, None)}
    old_length, new_length = len(old), len(new)
    for edits in range(_MOST_EDITS):
        for shift in range(-edits, edits + 1, 2):
            if shift == -edits or (shift < edits and reached[shift - 1][0] < reached[shift + 1][0]):
                start, path = reached[shift + 1]
            else:
                start, path = reached[shift - 1][0] + 1, reached[shift - 1][1]
            end, limit = start, min(old_length, new_length + shift)
            while end < limit and old[end] == new[end - shift]:
                end += 1
            if end > start:
                path = _Link(Match(start, start - shift, end - start), path)
            reached[shift], steps = (end, path), steps - 1 - (end - start)
            if end >= old_length and end - shift >= new_length:
                return _matches_of(path), steps
            if steps < 0:
                return [], steps
    return [], steps


class _Link(NamedTuple):
    """The last match of a path, and the path before it."""

    match: Match
    earlier: "_Path"


_Path = _Link | None


def _matches_of(path: _Path) -> list[Match]:
    found = []
    while path:
        found.append(path.match)
        path = path.earlier
    return found
