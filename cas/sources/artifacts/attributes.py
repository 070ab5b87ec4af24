"""Attributes: nested JSON values that describe an artifact, and the patterns that match them."""

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from math import isfinite
from typing import Any

from cas.errors import InputError
from cas.util.text import printable

Attributes = Mapping[str, Any]
KeyPath = tuple[str, ...]

MIN, MAX = "$min", "$max"
ABSENT: Any = object()

_MAX_DEPTH = 32
_SHOWN_LENGTH = 70


def frozen(value: Any, depth: int = 0) -> Hashable:
    """Equal exactly for equal JSON values: 1 is 1.0, but is not true."""
    kind = type(value)
    if kind is bool:
        return bool, value
    if kind is float and not isfinite(value):
        raise InputError(f"an attribute cannot be {value}")
    if kind is not dict and kind is not list:
        return value  # type: ignore[no-any-return]
    if depth >= _MAX_DEPTH:
        raise InputError(f"attributes are nested deeper than the limit of {_MAX_DEPTH}")
    if kind is list:
        return tuple([frozen(item, depth + 1) for item in value])
    return frozenset(
        [(k, item if type(item) is str else frozen(item, depth + 1)) for k, item in value.items()]
    )


def leaves(attributes: Attributes, above: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Each value that has no attributes inside it, with the keys that lead there."""
    for key, value in attributes.items():
        if isinstance(value, dict) and value:
            yield from leaves(value, (*above, key))
        else:
            yield (*above, key), value


def value_at(attributes: Attributes, path: Sequence[str]) -> Any:
    value: Any = attributes
    for key in path:
        if not isinstance(value, dict) or key not in value:
            return ABSENT
        value = value[key]
    return value


def fits(value: Any, wanted: Any) -> bool:
    """`wanted` is a leaf of a pattern."""
    if wanted in (MIN, MAX):
        return value is not ABSENT
    if wanted == {}:  # Objects match as subsets.
        return isinstance(value, dict)
    return value == wanted and frozen(value) == frozen(wanted)


def shown(value: Any) -> str:
    if value is ABSENT:
        return "absent"
    text = json.dumps(value, ensure_ascii=False)
    return printable(text[:_SHOWN_LENGTH]) + "..." * (len(text) > _SHOWN_LENGTH)


def shown_path(path: KeyPath) -> str:
    return printable(".".join(path)[:_SHOWN_LENGTH])
