"""The values of settings as people write them, on the command line or in a config file."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import platformdirs

from cas.cache.directory import MAX_SIZE, MIN_SIZE
from cas.clients.reapi.qualifiers import BRANCH, COMMIT, is_commit_id
from cas.errors import InputError
from cas.util.listen import Listen
from cas.util.text import quoted
from fsmount.units import parse_duration, parse_path, parse_size

_LONGEST_TIMEOUT = 7 * 86400
_FEWEST_INODES = 1000
_MAX_DEPTH = (1 << 31) - 1
_LONGEST_SOCKET = 107


class Value(NamedTuple):
    """What a setting takes: the word for it in the help, and how its text is read."""

    metavar: str
    parse: Callable[..., object]  # It raises InputError.
    is_path: bool = False  # If so, `parse` also takes the folder that a relative path starts in.
    choices: tuple[str, ...] = ()


def one_of(*choices: str) -> Value:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise InputError(f"it must be one of {', '.join(choices)}")
        return text.lower()

    return Value(f"[{'|'.join(choices)}]", parse, choices=choices)


def default_cache_dir() -> Path:
    named = os.environ.get("FSMOUNT_CACHE_DIR")
    return parse_path(named) if named else platformdirs.user_cache_path("fsmount")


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


def parse_max_inodes(text: str) -> int:
    found = re.fullmatch(r"([0-9]{1,12}|[0-9]{1,3}(?:[,_][0-9]{3}){1,3}) ?([kKmM]?)", text.strip())
    if not found:
        raise InputError(f"{quoted(text)} is not a number of inodes, such as 500000 or 2M")
    count = int(found[1].replace(",", "")) * {"": 1, "k": 1000, "m": 1_000_000}[found[2].lower()]
    if count < _FEWEST_INODES:
        raise InputError(f"the limit must be at least {_FEWEST_INODES} inodes")
    return count


def parse_depth(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,10}", text.strip()) or not 1 <= int(text) <= _MAX_DEPTH:
        raise InputError(f"{quoted(text)} is not a number of commits, such as 1 or 50")
    return int(text)


def parse_socket(text: str, base: Path | None = None) -> Path:
    """Accepts only a Unix socket, as no other address can be kept for its owner alone."""
    match = re.fullmatch(r"(?is)unix:(?://)?(.+)|([^:]*/.*|[^:]+)", text.strip())
    if match is None or "://" in match[match.lastindex or 0]:
        raise InputError(f"{quoted(text)} is not a socket; write it as unix:PATH")
    path = Path(os.path.normpath(parse_path(match[1] or match[2], base)))
    if len(os.fsencode(path)) > _LONGEST_SOCKET:
        raise InputError(f"a socket's whole path is at most {_LONGEST_SOCKET} bytes")
    return path


def gather_qualifiers(pairs: Iterable[tuple[str, str]], ref: str | None) -> dict[str, str]:
    if ref == "":
        raise InputError("the ref is empty")
    from_ref = [(COMMIT if is_commit_id(ref) else BRANCH, ref)] if ref else []
    qualifiers: dict[str, str] = {}
    for name, value in (*pairs, *from_ref):
        if qualifiers.setdefault(name, value) != value:
            raise InputError(f"the qualifier {quoted(name)} is given twice")
    return qualifiers


FLAG = Value("", bool)
FILE = Value("FILE", parse_path, is_path=True)
DIRECTORY = Value("DIR", parse_path, is_path=True)
SOCKET = Value("unix:SOCKET", parse_socket, is_path=True)
HOST_PORT = Value("HOST:PORT", Listen.parse)
SECONDS = Value("SECONDS", parse_duration)
TIMEOUT = Value("SECONDS", parse_timeout)
STALENESS = Value("SECONDS", parse_staleness)
CACHE_SIZE = Value("SIZE", parse_cache_size)
INODES = Value("COUNT", parse_max_inodes)
DEPTH = Value("N", parse_depth)
