"""The API's lists: filters, order, selection and pages."""

import json
import operator
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from cas.clients.arvados.api import MAX_PAGE_ITEMS, Record
from cas.server.keep.web import RefusalError
from cas.util.text import quoted

_DEFAULT_PAGE_ITEMS = 100
_MAX_TERMS = 100
_INFIXES = {"arvados#collection": "4zz18", "arvados#group": "j7d0g", "arvados#user": "tpzed"}


def _ordering(compare: Callable[[Any, Any], bool]) -> Callable[[Any, Any], bool]:
    return lambda value, operand: value is not None and compare(value, operand)


def _is_a(value: str | None, kinds: str | list[str]) -> bool:
    kinds = [kinds] if isinstance(kinds, str) else kinds
    return (value or "")[6:11] in [_INFIXES.get(kind) for kind in kinds]


_OPERATORS: dict[str, Callable[[Any, Any], bool]] = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": _ordering(operator.lt),
    "<=": _ordering(operator.le),
    ">": _ordering(operator.gt),
    ">=": _ordering(operator.ge),
    "in": lambda value, operand: value in operand,
    "not in": lambda value, operand: value not in operand,
    "is_a": _is_a,
}


def parameter(query: Mapping[str, Any], name: str, default: Any = None) -> Any:
    """In a URL it is JSON, or a bare word."""
    value = query.get(name, default)
    with suppress(TypeError, ValueError, RecursionError):
        return json.loads(value)
    return value


def selected(record: Record, query: Mapping[str, Any]) -> Record:
    fields = parameter(query, "select")
    return {k: v for k, v in record.items() if k in fields} if isinstance(fields, list) else record


def page_of(records: Iterable[Record], query: Mapping[str, Any]) -> Record:
    try:
        return _page_of(list(records), query)
    except (TypeError, ValueError, AttributeError, OverflowError):
        raise RefusalError(422, "the filters, order, limit or offset are malformed") from None


def _page_of(items: list[Record], query: Mapping[str, Any]) -> Record:
    filters, order = parameter(query, "filters") or [], parameter(query, "order") or ["uuid"]
    order = order.split(",") if isinstance(order, str) else order
    if len(filters) + len(order) > _MAX_TERMS:
        raise RefusalError(422, f"there are more than {_MAX_TERMS} filters and orders")
    for attribute, name, operand in filters:
        if name not in _OPERATORS:
            raise RefusalError(422, f"this server has no operator {quoted(str(name))}")
        table, _, field = attribute.rpartition(".")
        if table not in ("", "collections", "groups"):
            raise RefusalError(422, f"this server cannot filter by {quoted(attribute)}")
        # A filter that names a table leaves the other kinds of record alone.
        items = [
            item
            for item in items
            if (table and not _is_a(item["uuid"], f"arvados#{table[:-1]}"))
            or _OPERATORS[name](item.get(field), operand)
        ]
    for term in reversed(order):
        field, _, direction = term.strip().rpartition(".")[2].partition(" ")
        items.sort(key=lambda item: str(item.get(field) or ""), reverse=direction.lower() == "desc")
    if parameter(query, "distinct"):
        items = list({repr(selected(item, query)): item for item in items}.values())
    offset = int(parameter(query, "offset", 0))
    limit = min(int(parameter(query, "limit", _DEFAULT_PAGE_ITEMS)), MAX_PAGE_ITEMS)
    if offset < 0 or limit < 0:
        raise ValueError
    page = {"items": [selected(item, query) for item in items[offset : offset + limit]]}
    count = {} if parameter(query, "count") == "none" else {"items_available": len(items)}
    return {**page, **count, "offset": offset, "limit": limit}
