"""The options of every command that opens a source."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from cas.clients.reapi.remote import Address, Remote
from cas.digest import FUNCTIONS
from cas.errors import InputError
from cas.sources.spec import DEFAULT_FETCH_TIMEOUT, SourceSpec
from cas.util.listen import Listen
from fsmount.cli import slips
from fsmount.plan.outputs import parse_socket
from fsmount.plan.settings import DEFAULT_TIMEOUT, Access, default_cache_dir
from fsmount.plan.values import (
    gather_qualifiers,
    parse_cache_size,
    parse_staleness,
    parse_timeout,
)
from fsmount.units import parse_duration, parse_path

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem

T = TypeVar("T")


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """An option's type, from a function that raises InputError."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)


@contextmanager
def as_wrong_usage() -> Iterator[None]:
    """For mistakes in how options go together, which no one option's type can see."""
    try:
        yield
    except InputError as error:
        raise click.UsageError(str(error)) from None


def parse_lifetime(text: str) -> float:
    """Of a signature."""
    if not 1 <= (seconds := parse_duration(text)) <= parse_duration("3650d"):
        raise InputError("a signature must last between 1s and 3650d")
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


class _PathType(Parsed):
    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list["CompletionItem"]:
        return click.Path().shell_complete(ctx, param, incomplete)


PATH = _PathType("path", parse_path)
_FILE = _PathType("file", parse_path)
TIMEOUT = Parsed("seconds", parse_timeout)
SECONDS = Parsed("seconds", parse_duration)
HOST_PORT = Parsed("host:port", Listen.parse)
ADDRESS = Parsed("address", Address.parse)
HEADER = Parsed("name=value", _header)

cache_dir_option = click.option(
    "--cache-dir",
    type=_PathType("dir", parse_path),
    default=default_cache_dir,
    envvar="FSMOUNT_CACHE_DIR",
    help="Where the cache is.  [default: ~/.cache/fsmount]",
)

output_service_option = click.option(
    "--output-service",
    type=Parsed("socket", parse_socket),
    metavar="unix:SOCKET",
    help="With outputs:, where Bazel is to call.",
)

_SERVER_OPTIONS = (
    click.option(
        "--remote",
        type=ADDRESS,
        help="A REAPI server: grpc://HOST:PORT, grpcs://HOST:PORT or unix:PATH.",
    ),
    click.option("--instance", default="", metavar="NAME", help="The server's instance name."),
)
QUALIFIER_OPTIONS = (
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
)
_FETCH_OPTIONS = (
    click.option("--max-age", type=SECONDS, help="Accept nothing that was fetched longer ago."),
    click.option(
        "--max-staleness",
        type=Parsed("seconds", parse_staleness),
        help="Follow a ref that moves: ask again when it is used after this long.",
    ),
)
_CALL_OPTIONS = (
    click.option(
        "--digest-function",
        type=click.Choice(list(FUNCTIONS), case_sensitive=False),
        metavar="NAME",
        help=f"One of {', '.join(FUNCTIONS)}.  [default: the server's]",
    ),
    click.option(
        "--header",
        "headers",
        type=HEADER,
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
    click.option(
        "--asset-remote", type=ADDRESS, help="The Remote Asset service.  [default: --remote]"
    ),
    click.option(
        "--asset-instance", default="", metavar="NAME", help="Its instance.  [default: --instance]"
    ),
    click.option(
        "--asset-header",
        "asset_headers",
        type=HEADER,
        multiple=True,
        help="As --header, for --asset-remote.",
    ),
    click.option(
        "--asset-credential-helper",
        "asset_credential_helpers",
        metavar="[HOST=]PROGRAM",
        multiple=True,
        help="As --credential-helper, for --asset-remote.",
    ),
    *(
        click.option(f"--asset-{name}", type=_FILE, help=f"As --{name}, for --asset-remote.")
        for name in ("tls-ca", "tls-cert", "tls-key")
    ),
)
REMOTE_OPTIONS = _SERVER_OPTIONS + _CALL_OPTIONS
_NAMING_OPTIONS = (
    *_SERVER_OPTIONS,
    *QUALIFIER_OPTIONS,
    *_FETCH_OPTIONS,
    *_CALL_OPTIONS,
    click.option(
        "--fetch-timeout",
        type=TIMEOUT,
        help="How long --remote may take to fetch a URI.  [default: --timeout if given, or 600]",
    ),
)
ACCESS_OPTIONS = (
    cache_dir_option,
    click.option(
        "--cache-size",
        type=Parsed("size", parse_cache_size),
        help="The cache's limit on disk, which it remembers.  [default: 10G]",
    ),
    click.option("--offline", is_flag=True, help="Serve only what is in the cache."),
    click.option(
        "--timeout",
        type=TIMEOUT,
        help="The longest that a call waits without progress.  [default: 60]",
    ),
)
OPTIONS = _NAMING_OPTIONS + ACCESS_OPTIONS


def with_options(options: Sequence[Callable[[Any], Any]]) -> Callable[[T], T]:
    def decorate(command: T) -> T:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


_source_argument = click.argument("source", shell_complete=PATH.shell_complete)


def source_options(command: Callable[..., T]) -> Callable[..., T]:
    """Adds SOURCE and all the options, and hands them to `command` as `source` and `access`."""

    @with_options((_source_argument, *OPTIONS))
    @wraps(command)
    def gathered(**given: Any) -> T:
        slips.check_order(given["source"], given.get("path", ""), "path")
        source = take_source(given.pop("source"), given)
        return command(source=source, access=take_access(given), **given)

    return gathered


def naming_options(command: Callable[..., T]) -> Callable[..., T]:
    """As `source_options`, without those of `access`."""

    @with_options((_source_argument, *_NAMING_OPTIONS))
    @wraps(command)
    def gathered(**given: Any) -> T:
        return command(source=take_source(given.pop("source"), given), **given)

    return gathered


def take_source(text: str, given: dict[str, Any]) -> SourceSpec:
    with as_wrong_usage():
        source = SourceSpec(
            text,
            take_servers(given),
            given.pop("mirrors"),
            gather_qualifiers(given.pop("qualifiers"), given.pop("ref")),
            given.pop("max_age"),
            given.pop("digest_function"),
            given.pop("fetch_timeout") or given.get("timeout") or DEFAULT_FETCH_TIMEOUT,
            given.pop("max_staleness"),
        )
    slips.mention_config(source := source.anchored(Path.cwd()))
    return source


def take_access(given: dict[str, Any]) -> Access:
    timeout = given.pop("timeout") or DEFAULT_TIMEOUT
    return Access(given.pop("cache_dir"), given.pop("cache_size"), timeout, given.pop("offline"))


def take_servers(given: dict[str, Any]) -> Remote | None:
    """The CAS, with its Remote Asset service."""
    remote, assets = take_remote(given, "remote"), take_remote(given, "asset_remote", "asset_")
    if assets and not remote:
        raise InputError("--asset-remote needs --remote, to say which server has the content")
    return remote and remote.with_assets(assets)


def take_remote(given: dict[str, Any], flag: str, prefix: str = "") -> Remote | None:
    """From the option `flag`, and those that go with it, whose names start with `prefix`."""
    names = ("instance", "tls_ca", "tls_cert", "tls_key", "headers", "credential_helpers")
    values = {prefix + name: given.pop(prefix + name) for name in names}
    if (address := given.pop(flag)) is not None:
        instance, ca, certificate, key, headers, helpers = values.values()
        return Remote(
            address,
            instance.strip("/"),
            ca,
            certificate,
            key,
            headers,
            helpers,
            option_prefix=prefix.replace("_", "-"),
        )
    if name := next(filter(values.get, values), None):
        raise InputError(f"--{name.removesuffix('s')} needs --{flag}".replace("_", "-"))
    return None
