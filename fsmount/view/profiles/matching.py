"""Follows the lines of a profile through a tree, one directory at a time."""

import posixpath
from collections import defaultdict
from typing import NamedTuple

import trio

from cas.tree import Listing
from fsmount.view.nodes import Node
from fsmount.view.profiles.lines import ANY_DEPTH, Glob, Line, Need

_MAX_LINKS = 40
_STEPS_PER_TURN = 500
_EVERYTHING = Line((ANY_DEPTH,))


class Cursor(NamedTuple):
    """What is left of a line, at some place in the tree."""

    rank: int  # Which line it is. Earlier ones are fetched first.
    line: Line
    depth: int = 0  # How many of its names have been matched.
    links: int = 0
    is_named: bool = False  # Whether no wildcard led here. Only then is a link followed.

    @property
    def has_ended(self) -> bool:
        return self.depth == len(self.line.names)


def inside(cursors: list[Cursor]) -> list[Cursor]:
    """Of those that have come to a directory, the ones that look for something in it."""
    found = [each for each in cursors if not each.has_ended]
    if whole := [
        each.rank for each in cursors if each.has_ended and each.line.need is Need.CONTENT
    ]:
        found.append(Cursor(min(whole), _EVERYTHING))
    return found


async def match(listing: Listing, cursors: list[Cursor]) -> dict[bytes, list[Cursor]]:
    """By name, the cursors that go on to it. A name without wildcards need not be listed."""
    following: dict[bytes, list[Cursor]] = defaultdict(list)
    pending, seen = cursors[::-1], set[tuple[int, int]]()
    while pending:
        rank, line, depth, links, _ = pending.pop()
        if (id(line), depth) in seen:  # Two ** in a line lead here in many ways.
            continue
        seen.add((id(line), depth))
        if len(seen) % _STEPS_PER_TURN == 0:
            await trio.lowlevel.checkpoint()
        if not isinstance(name := line.names[depth], Glob):
            following[name].append(Cursor(rank, line, depth + 1, links, is_named=True))
            continue
        onward = [Cursor(rank, line, depth + 1, links)]
        if name is ANY_DEPTH:
            if not onward[0].has_ended:
                pending.append(onward.pop())  # It also stands for no directory at all.
            onward.append(Cursor(rank, line, depth, links))
        for number, each in enumerate(listing.names):
            if number % _STEPS_PER_TURN == 0:
                await trio.lowlevel.checkpoint()
            if name.matches(each):
                following[each] += onward
    return following


def through_link(link: Node, target: bytes, cursor: Cursor) -> tuple[Node, Cursor] | None:
    """Where the cursor goes on from. None if that is outside the tree."""
    if target.startswith(b"/") or cursor.links >= _MAX_LINKS:
        return None
    start, names = link.parent, [n for n in posixpath.normpath(target).split(b"/") if n != b"."]
    while start and names[:1] == [b".."]:
        start, names = start.parent, names[1:]
    line = cursor.line._replace(names=(*names, *cursor.line.names[cursor.depth :]))
    return (start, Cursor(cursor.rank, line, 0, cursor.links + 1)) if start else None
