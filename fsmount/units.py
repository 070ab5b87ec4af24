"""Sizes, durations and paths as people write them."""

import os
import re
from pathlib import Path

from cas.errors import InputError
from cas.util.text import quoted, redacted

_SIZE = re.compile(r"(\d{1,20}(?:\.\d{1,9})?)\s*(?:([kmgt])(?:i?b)?|b)?", re.I | re.ASCII)
_DURATION = re.compile(r"(\d{1,9}(?:\.\d{1,9})?|\.\d{1,9})\s*(ms|s|m|h|d)?", re.I | re.ASCII)
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}


def parse_size(text: str) -> int:
    match = _SIZE.fullmatch(text.strip())
    if match is None:
        raise InputError(f"{quoted(text)} is not a size such as 500M or 10G")
    return int(float(match[1]) * (1 << 10 * " kmgt".index((match[2] or " ").lower())))


def parse_duration(text: str) -> float:
    match = _DURATION.fullmatch(text.strip())
    if match is None:
        raise InputError(f"{quoted(text)} is not a duration such as 30, 90s, 5m or 2h")
    return float(match[1]) * _SECONDS[(match[2] or "s").lower()]


def parse_path(text: str, base: Path | None = None) -> Path:
    if not text or "\0" in text:
        raise InputError("the path is empty, or has a NUL in it")
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]*://", text) and not os.path.lexists(text):
        raise InputError(f"{quoted(redacted(text))} is a URL, but a path on this machine is needed")
    return (base or Path()).joinpath(os.path.expanduser(text)).absolute()
