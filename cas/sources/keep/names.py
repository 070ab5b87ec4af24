"""The names of records as names of directories."""

import re
from collections.abc import Sequence
from itertools import product

from cas.clients.arvados.api import Record
from cas.tree import MAX_NAME_BYTES

_LONGEST_PLAIN = MAX_NAME_BYTES - 40  # Leaves room for a suffix.
_SUFFIX = re.compile(rb" \([0-9a-z]{5}-[0-9a-z]{5}-[0-9a-z]{15}( [0-9]+)?\)$")
_MOST_SPELLED_BYTES = 600  # In a URL each may take four characters, and servers take 8 KiB.
_RESERVED = {"": "_", ".": "_", "..": "__"}


def owner_name(record: Record) -> str:
    return str(record.get("name") or f"{record.get('first_name')} {record.get('last_name')}")


def file_names(named: Sequence[tuple[str, str]], slash: str) -> list[bytes]:
    """For pairs of a name and what tells it apart, which is added to all but a name's first use."""
    names: dict[bytes, None] = {}
    for name, distinction in named:
        name = re.sub("[/\0]", "_", name.replace("/", slash))
        plain = _RESERVED.get(name, name).encode(errors="replace")
        plain = plain[:_LONGEST_PLAIN]
        chosen, count = plain, 0
        while chosen in names:
            count += 1
            chosen = plain + f" ({distinction}{f' {count}' if count > 1 else ''})".encode()
        names[chosen] = None
    return list(names)


def needs_listing(name: bytes) -> bool:
    """Whether it is too long to ask for, or may be given to a record of quite another name."""
    is_long = len(name) >= min(_LONGEST_PLAIN, _MOST_SPELLED_BYTES)
    return is_long or name in (b"_", b"__") or bool(_SUFFIX.search(name))


def spellings(name: str, slash: str) -> tuple[list[str], bool]:
    """The names of records that are shown as `name`, and whether that is all of them."""
    slash = re.sub("[/\0]", "_", slash)
    first, *rest = name.split(slash)
    if len(name.encode()) << len(rest) > _MOST_SPELLED_BYTES:
        return [name, name.replace(slash, "/")], False
    choices = ([slash + part, "/" + part] for part in rest)
    return ["".join(parts) for parts in product([first], *choices)], True
