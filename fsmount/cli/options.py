"""The options of every command that opens a source."""

import os
import re
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import click

from cas.cache.directory import MAX_SIZE, MIN_SIZE
from cas.digest import FUNCTIONS
from cas.errors import InputError
from cas.reapi.remote import Address, Remote
from cas.text import quoted
from fsmount.settings import (
    DEFAULT_FETCH_TIMEOUT,
    DEFAULT_TIMEOUT,
    Access,
    Source,
    default_cache_dir,
)
from fsmount.units import parse_duration, parse_size

T = TypeVar("T")

_LONGEST_TIMEOUT = 7 * 86400
_COMMIT = re.compile(r"[0-9a-fA-F]{40}|[0-9a-fA-F]{64}")


class Parsed(click.ParamType):  # type: ignore[type-arg]
    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)


def _cache_size(text: str) -> int:
    size = parse_size(text)
    if not MIN_SIZE <= size <= MAX_SIZE:
        raise InputError(f"{quoted(text)} is not between 16M and 32T")
    return size


def _timeout(text: str) -> float:
    seconds = parse_duration(text)
    if not 0 < seconds <= _LONGEST_TIMEOUT:
        raise InputError("a timeout must be above 0 and at most 7d")
    return seconds


def _qualifier(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not name.strip() or not equals:
        raise InputError("write it as NAME=VALUE")  # The text is not shown: it may be a secret.
    return name.strip(), value


def _header(text: str) -> tuple[str, str]:
    match = re.fullmatch(r"([^:=]+)[:=](.*)", text, re.DOTALL)
    if match is None:
        raise InputError("write it as NAME=VALUE")
    return match[1], match[2]


def _path(text: str) -> Path:
    if not text:
        raise InputError("the path is empty")
    return Path(os.path.expanduser(text)).absolute()


PATH = Parsed("path", _path)
_FILE = Parsed("file", _path)
_SECONDS = Parsed("seconds", _timeout)

cache_dir_option = click.option(
    "--cache-dir",
    type=Parsed("dir", _path),
    default=default_cache_dir,
    envvar="FSMOUNT_CACHE_DIR",
    help="Where the cache is.  [default: ~/.cache/fsmount]",
)

_OPTIONS = (
    click.option(
        "--remote",
        type=Parsed("address", Address.parse),
        help="A REAPI server: grpc://HOST:PORT, grpcs://HOST:PORT or unix:PATH.",
    ),
    click.option("--instance", default="", metavar="NAME", help="The server's instance name."),
    click.option(
        "-q",
        "--qualifier",
        "qualifiers",
        type=Parsed("name=value", _qualifier),
        multiple=True,
        help="A Remote Asset qualifier. May be repeated.",
    ),
    click.option("--ref", metavar="REF", help="A git branch, tag or commit."),
    click.option(
        "--mirror",
        "mirrors",
        metavar="URI",
        multiple=True,
        help="Another URI of the same content. May be repeated.",
    ),
    click.option(
        "--max-age",
        type=Parsed("seconds", parse_duration),
        help="Accept nothing that was fetched longer ago.",
    ),
    click.option(
        "--max-staleness",
        type=_SECONDS,
        help="Follow a ref that moves: ask again when it is used after this long.",
    ),
    click.option(
        "--digest-function",
        type=click.Choice(list(FUNCTIONS), case_sensitive=False),
        metavar="NAME",
        help=f"One of {', '.join(FUNCTIONS)}.  [default: the server's]",
    ),
    click.option(
        "--header",
        "headers",
        type=Parsed("name=value", _header),
        multiple=True,
        help="A header for every call to --remote. May be repeated.",
    ),
    click.option(
        "--credential-helper",
        "credential_helpers",
        metavar="[HOST=]PROGRAM",
        multiple=True,
        help="A program that gives headers for --remote, as for Bazel.",
    ),
    click.option("--tls-ca", type=_FILE, help="Trust these authorities in place of the system's."),
    click.option("--tls-cert", type=_FILE, help="A client certificate, for mutual TLS."),
    click.option("--tls-key", type=_FILE, help="The key of --tls-cert."),
    cache_dir_option,
    click.option(
        "--cache-size",
        type=Parsed("size", _cache_size),
        help="The cache's limit on disk, which it remembers.  [default: 10G]",
    ),
    click.option("--offline", is_flag=True, help="Serve only what is in the cache."),
    click.option(
        "--timeout",
        type=_SECONDS,
        help="The longest that a call waits without progress.  [default: 60]",
    ),
    click.option(
        "--fetch-timeout",
        type=_SECONDS,
        help="How long --remote may take to fetch a URI.  [default: --timeout if given, or 600]",
    ),
)


def source_options(command: Callable[..., T]) -> Callable[..., T]:
    """Adds SOURCE and its options, and hands them to `command` as `source` and `access`."""

    @wraps(command)
    def gathered(**given: Any) -> T:
        timeout = given.pop("timeout")
        try:
            source = Source(
                given.pop("source"),
                _take_remote(given),
                given.pop("mirrors"),
                _take_qualifiers(given),
                given.pop("max_age"),
                given.pop("digest_function"),
                given.pop("fetch_timeout") or timeout or DEFAULT_FETCH_TIMEOUT,
                given.pop("max_staleness"),
            )
        except InputError as error:
            raise click.UsageError(str(error)) from None
        access = Access(
            given.pop("cache_dir"),
            given.pop("cache_size"),
            timeout or DEFAULT_TIMEOUT,
            given.pop("offline"),
        )
        return command(source=source, access=access, **given)

    for option in reversed(_OPTIONS):
        gathered = option(gathered)
    return click.argument("source")(gathered)


def _take_remote(given: dict[str, Any]) -> Remote | None:
    address = given.pop("remote")
    names = ("instance", "tls_ca", "tls_cert", "tls_key", "headers", "credential_helpers")
    values = {name: given.pop(name) for name in names}
    if address is not None:
        return Remote(address, values.pop("instance").strip("/"), *values.values())
    for name, value in values.items():
        if value:
            raise InputError(f"--{name.removesuffix('s').replace('_', '-')} needs --remote")
    return None


def _take_qualifiers(given: dict[str, Any]) -> dict[str, str]:
    pairs = list(given.pop("qualifiers"))
    if ref := given.pop("ref"):
        pairs.append(("vcs.commit" if _COMMIT.fullmatch(ref) else "vcs.branch", ref))
    qualifiers: dict[str, str] = {}
    for name, value in pairs:
        if qualifiers.setdefault(name, value) != value:
            raise InputError(f"the qualifier {quoted(name)} is given twice")
    return qualifiers
