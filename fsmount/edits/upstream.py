"""What another revision of the tree means for the edits."""

import os
from collections.abc import Iterable, Iterator, Mapping

from cas.errors import OUTAGES, CasError
from fsmount.edits.lower import Lower, fingerprint_of, is_directory, origin_node
from fsmount.edits.survey import Edit
from fsmount.edits.turns import in_turns

_UNKNOWN = "?"  # In place of a fingerprint. It counts as a change.


def bases(edit: Edit) -> Iterator[str]:
    """Yields the paths of the tree that an edit depends on.

    A plain directory's ends in a slash. What changes in it shows through, so all that matters is
    whether anything else is in its way.
    """
    ending = "/" if edit.is_directory and not edit.origin else ""
    for path in {edit.covers, edit.origin and edit.origin.path}:
        if path:
            yield os.fsdecode(path) + ending


async def beneath(
    edits: Iterable[Edit], lower: Lower, *, despite: tuple[type[CasError], ...] = ()
) -> dict[str, str]:
    """Returns the fingerprint of each of their `bases` at which the tree has something.

    A failure of a kind in `despite` leaves that fingerprint unknown.
    """
    found, is_down = {}, False
    async for edit in in_turns(edits):
        for path in bases(edit):
            try:
                fingerprint = _UNKNOWN if is_down else await _fingerprint_at(lower, path)
            except despite as error:
                fingerprint, is_down = _UNKNOWN, isinstance(error, OUTAGES)
            if fingerprint:
                found[path] = fingerprint
    return found


async def _fingerprint_at(lower: Lower, path: str) -> str:
    node = await lower.at(os.fsencode(path.removesuffix("/")))
    return "" if path.endswith("/") and is_directory(node) else fingerprint_of(node)


async def overtaken(
    edits: Iterable[Edit], before: Mapping[str, str], after: Mapping[str, str]
) -> list[Edit]:
    """Returns those that depend on something which has been changed, added or removed."""
    return [
        edit
        async for edit in in_turns(edits)
        if any(after.get(p) == _UNKNOWN or before.get(p) != after.get(p) for p in bases(edit))
    ]


async def losing_content(edits: Iterable[Edit], new: Lower) -> list[Edit]:
    """Returns the stubs and moved directories whose content `new` does not have."""
    return [
        edit
        async for edit in in_turns(edits)
        if edit.origin
        and edit.origin.path
        and await origin_node(new, edit.origin, of_directory=edit.is_directory) is None
    ]
