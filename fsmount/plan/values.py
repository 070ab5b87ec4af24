"""Settings as people write them, on the command line or in a config file."""

import re
from collections.abc import Iterable

from cas.cache.directory import MAX_SIZE, MIN_SIZE
from cas.clients.reapi.qualifiers import BRANCH, COMMIT
from cas.errors import InputError
from cas.util.text import quoted
from fsmount.units import parse_duration, parse_size

_LONGEST_TIMEOUT = 7 * 86400
_COMMIT = re.compile(r"[0-9a-fA-F]{40}|[0-9a-fA-F]{64}")


def parse_cache_size(text: str) -> int:
    size = parse_size(text)
    if not MIN_SIZE <= size <= MAX_SIZE:
        raise InputError(f"{quoted(text)} is not between 16M and 32T")
    return size


def parse_timeout(text: str) -> float:
    seconds = parse_duration(text)
    if not 0 < seconds <= _LONGEST_TIMEOUT:
        raise InputError("a timeout must be above 0 and at most 7d")
    return seconds


def parse_staleness(text: str) -> float:
    if text.strip().lower() == "never":
        return float("inf")
    if (seconds := parse_duration(text)) < 1:
        raise InputError("a staleness must be 1s or more, or 'never'")
    return seconds


def gather_qualifiers(pairs: Iterable[tuple[str, str]], ref: str | None) -> dict[str, str]:
    if ref == "":
        raise InputError("the ref is empty")
    from_ref = [(COMMIT if _COMMIT.fullmatch(ref) else BRANCH, ref)] if ref else []
    qualifiers: dict[str, str] = {}
    for name, value in (*pairs, *from_ref):
        if qualifiers.setdefault(name, value) != value:
            raise InputError(f"the qualifier {quoted(name)} is given twice")
    return qualifiers
