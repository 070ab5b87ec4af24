"""The names of records as names of directories."""

import re
from collections.abc import Sequence

from cas.clients.arvados.api import Record
from cas.tree import MAX_NAME_BYTES

_ROOM_FOR_SUFFIX = 40
_RESERVED = {"": "_", ".": "_", "..": "__"}


def owner_name(record: Record) -> str:
    return str(record.get("name") or f"{record.get('first_name')} {record.get('last_name')}")


def file_names(named: Sequence[tuple[str, str]], slash: str) -> list[bytes]:
    """For pairs of a name and what tells it apart, which is added to all but a name's first use."""
    names: dict[bytes, None] = {}
    for name, distinction in named:
        name = re.sub("[/\0]", "_", name.replace("/", slash))
        plain = _RESERVED.get(name, name).encode(errors="replace")
        plain = plain[: MAX_NAME_BYTES - _ROOM_FOR_SUFFIX]
        chosen, count = plain, 0
        while chosen in names:
            count += 1
            chosen = plain + f" ({distinction}{f' {count}' if count > 1 else ''})".encode()
        names[chosen] = None
    return list(names)
