"""The options of every command that opens a source."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from cas.clients.reapi.qualifiers import Asset
from cas.clients.reapi.remote import ORIGIN_FLAGS, Address, Remote
from cas.errors import InputError
from cas.sources.spec import DEFAULT_FETCH_TIMEOUT, SourceSpec
from cas.util.listen import Listen
from cas.util.text import redacted
from fsmount.cli import slips
from fsmount.plan.setting import Setting, settings_of
from fsmount.plan.settings import ALL_SETTINGS, SETTINGS, SOURCE_SETTINGS, Access
from fsmount.plan.values import FLAG, default_cache_dir, gather_qualifiers, parse_timeout
from fsmount.units import parse_duration, parse_path

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem

T = TypeVar("T")


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """An option's type, made from a function that raises InputError."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)


@contextmanager
def as_wrong_usage(errors: type[InputError] = InputError) -> Iterator[None]:
    """Reports mistakes in how options go together, which no one option's type can see."""
    try:
        yield
    except errors as error:
        raise click.UsageError(str(error)) from None


def parse_lifetime(text: str) -> float:
    """Reads for how long a signature is to be valid."""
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


def option_for(setting: Setting, **more: Any) -> Callable[[Any], Any]:
    """Makes an option that is None unless it is given, as the plan has the defaults."""
    value, how = setting.value, dict[str, Any](help=setting.help, default=None)
    if value is FLAG:
        how["is_flag"] = True
    elif value.choices:
        how |= {"type": click.Choice(value.choices, case_sensitive=False), "metavar": value.metavar}
    else:
        kind = _PathType if value.is_path else Parsed
        how |= {"type": kind(value.metavar, value.parse), "metavar": value.metavar}
    return click.option(setting.flag, **how | more)


cache_dir_option = option_for(SETTINGS["cache_dir"], default=default_cache_dir)

REF_OPTIONS = (
    click.option(
        "-q",
        "--qualifier",
        "qualifiers",
        type=Parsed("name=value", _qualifier),
        multiple=True,
        help="A Remote Asset qualifier. May be repeated.",
    ),
    click.option("--ref", metavar="REF", help="A git branch, tag or commit."),
)
mirror_option = partial(
    click.option,
    "--mirror",
    "mirrors",
    metavar="URI",
    multiple=True,
    help="Another URI of the same content. May be repeated.",
)
QUALIFIER_OPTIONS = (*REF_OPTIONS, mirror_option())


def remote_options() -> tuple[Callable[[Any], Any], ...]:
    option = click.option
    return (
        option(
            "--remote",
            type=ADDRESS,
            help="A REAPI server: grpc://HOST:PORT, grpcs://HOST:PORT or unix:PATH.",
        ),
        option("--instance", default="", metavar="NAME", help="The server's instance name."),
        option(
            "--header",
            "headers",
            type=HEADER,
            multiple=True,
            help="A header for every call to --remote. May be repeated.",
        ),
        option(
            "--credential-helper",
            "credential_helpers",
            metavar="[HOST=]PROGRAM",
            multiple=True,
            help="A program that gives headers for --remote, as for Bazel.",
        ),
        option("--tls-ca", type=_FILE, help="Trust these authorities in place of the system's."),
        option("--tls-cert", type=_FILE, help="A client certificate, for mutual TLS."),
        option("--tls-key", type=_FILE, help="The key of --tls-cert."),
        option(
            "--asset-remote", type=ADDRESS, help="The Remote Asset service.  [default: --remote]"
        ),
        option(
            "--asset-instance",
            default="",
            metavar="NAME",
            help="Its instance.  [default: --instance]",
        ),
        option(
            "--asset-header",
            "asset_headers",
            type=HEADER,
            multiple=True,
            help="As --header, for --asset-remote.",
        ),
        option(
            "--asset-credential-helper",
            "asset_credential_helpers",
            metavar="[HOST=]PROGRAM",
            multiple=True,
            help="As --credential-helper, for --asset-remote.",
        ),
        *(
            option(f"--asset-{name}", type=_FILE, help=f"As --{name}, for --asset-remote.")
            for name in ("tls-ca", "tls-cert", "tls-key")
        ),
    )


REMOTE_OPTIONS = (*remote_options(), option_for(SOURCE_SETTINGS["digest_function"]))
ORIGIN_OPTIONS = tuple(
    click.option("--" + name.replace("_", "-"), is_flag=True, help=text)
    for name, text in ORIGIN_FLAGS.items()
)
NAMING_OPTIONS = (
    *remote_options(),
    *ORIGIN_OPTIONS,
    *QUALIFIER_OPTIONS,
    *map(option_for, SOURCE_SETTINGS.values()),
)
PROCESS_OPTIONS = (
    click.option(
        "-f", "--foreground", is_flag=True, help="Stay in the foreground, logging to stderr."
    ),
    click.option(
        "--exec",
        "exec_command",
        metavar="COMMAND...",
        help="Run a command, then unmount and exit with its status. Must come last.",
    ),
)


def with_options(options: Sequence[Callable[[Any], Any]]) -> Callable[[T], T]:
    def decorate(command: T) -> T:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


_ACCESS = settings_of(Access)
_source_argument = click.argument("source", shell_complete=PATH.shell_complete)


def source_options(command: Callable[..., T]) -> Callable[..., T]:
    """Adds SOURCE and all the options, and hands them to `command` as `source` and `access`."""

    @with_options((_source_argument, *NAMING_OPTIONS, *map(option_for, _ACCESS.values())))
    @wraps(command)
    def gathered(**given: Any) -> T:
        slips.check_order(given["source"], given.get("path", ""), "path")
        source = take_source(given.pop("source"), given)
        access = Access(**settings_in({name: given.pop(name) for name in _ACCESS}))
        return command(source=source, access=access, **given)

    return gathered


def naming_options(command: Callable[..., T]) -> Callable[..., T]:
    """Adds SOURCE and its own options, and hands them to `command` as `source`."""

    @with_options((_source_argument, *NAMING_OPTIONS))
    @wraps(command)
    def gathered(**given: Any) -> T:
        return command(source=take_source(given.pop("source"), given), **given)

    return gathered


def settings_in(given: dict[str, Any]) -> dict[str, Any]:
    """Picks out the options that are rows of the table of settings, and were given."""
    return {name: given[name] for name in ALL_SETTINGS if given.get(name) is not None}


def take_source(text: str, given: dict[str, Any]) -> SourceSpec:
    own = settings_in({name: given.pop(name) for name in SOURCE_SETTINGS})
    if text and given["remote"] is None:
        slips.mention_options_of_a_remote(own)
    own.setdefault("fetch_timeout", given.get("timeout") or DEFAULT_FETCH_TIMEOUT)
    with as_wrong_usage():
        remote, mirrors = take_servers(given), given.pop("mirrors")
        for name in [name for name in ORIGIN_FLAGS if given.pop(name)]:
            flag = "--" + name.replace("_", "-")
            if remote is None:
                raise InputError(f"{flag} needs --remote")
            if text and not Asset((text, *mirrors)).has_origin:
                raise InputError(f"{flag} does not apply to {redacted(text)}, which has no origin")
            remote = remote.with_flag(name, True)
        qualifiers = gather_qualifiers(given.pop("qualifiers"), given.pop("ref"))
    source = SourceSpec(text, remote, mirrors, qualifiers, **own).anchored(Path.cwd())
    slips.mention_config(source)
    return source


def take_servers(given: dict[str, Any]) -> Remote | None:
    """Takes the options of the CAS and of its Remote Asset service out of `given`."""
    remote, assets = take_remote(given, "remote"), take_remote(given, "asset_remote", "asset_")
    if assets and not remote:
        raise InputError("--asset-remote needs --remote, to say which server has the content")
    return remote and remote.with_assets(assets)


def take_remote(given: dict[str, Any], flag: str, prefix: str = "") -> Remote | None:
    """Takes the option `flag` out of `given`, and those with `prefix` that go with it."""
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
