"""The parts of URLs, and of the addresses that git takes beside them."""

import os
import re
from urllib.parse import SplitResult, unquote_to_bytes, urlsplit

from cas.errors import InputError
from cas.util.text import quoted, redacted

SCP_STYLE = re.compile(r"(?P<host>([^@/:]+@)?(\[[^\]/]+\]|[^@/:]+)):(?!//|:)(?P<path>.*)", re.S)
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*)://")


def scheme_of(text: str) -> str:
    """In lower case, or empty if it is no URL."""
    return match[1].lower() if (match := _SCHEME.match(text)) else ""


def split_url(url: str) -> SplitResult:
    try:
        parts = urlsplit(url)
        parts.port  # noqa: B018  Parsed only when it is asked for.
    except ValueError:
        raise InputError(f"{quoted(redacted(url))} is not a valid URL") from None
    return parts


def path_of_file_url(url: str) -> str:
    path = unquote_to_bytes(os.fsencode(split_url(url).path))  # It need not be UTF-8.
    if 0 in path:
        raise InputError(f"{quoted(redacted(url))} is not a valid URL: no path can have a NUL")
    return os.fsdecode(path)


def site_of(url: str) -> tuple[str, str | None, int]:
    parts = split_url(url)
    return parts.scheme, parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)


def host_of(address: str) -> str:
    """Returns the host of a URL or of one of git's addresses, with its port if it has one."""
    if not scheme_of(address):
        match = SCP_STYLE.fullmatch(address)
        return match["host"].rpartition("@")[2] if match else address
    return re.split("[/?#]", address.partition("://")[2])[0].rpartition("@")[2].lower()


def is_scp_style(text: str) -> bool:
    return SCP_STYLE.fullmatch(text) is not None
