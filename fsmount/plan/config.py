"""The config file: named sources, and the settings of their mount."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import platformdirs

from cas.clients.reapi.qualifiers import DIRECTORY
from cas.clients.reapi.remote import Address, Remote
from cas.digest import FUNCTIONS
from cas.errors import InputError
from cas.sources.spec import DEFAULT_FETCH_TIMEOUT, DIGESTS_NAME, SourceSpec
from cas.tree import check_name
from cas.util.documents import Fields, normal_key, read_text
from cas.util.listen import Listen
from cas.util.text import quoted
from cas.util.toml import parse_toml
from fsmount.plan.clones import ConfiguredClone, as_clone, default_place, parse_depth
from fsmount.plan.outputs import ConfiguredOutputs, check_outputs, is_outputs, parse_socket
from fsmount.plan.settings import CloneOptions, parse_max_inodes
from fsmount.plan.values import (
    gather_qualifiers,
    parse_cache_size,
    parse_staleness,
    parse_timeout,
)
from fsmount.units import parse_duration, parse_path

FORMAT = 1
MAX_SOURCES = 1000
MAX_CONFIG_BYTES = 1 << 20
# What other tools call the settings of a source.
_MEANT = {
    **dict.fromkeys(("branch", "tag", "commit", "rev", "revision"), "ref"),
    **dict.fromkeys(("dir", "subdir", "subdirectory", "strip_prefix"), DIRECTORY),
    **dict.fromkeys(("git", "repo", "repository"), "source"),
}


_ReadOption = Callable[[Fields, str, Path], object]  # Given a table, a key and the file's folder.


def _path(table: Fields, key: str, base: Path) -> Path | None:
    return table.parsed(partial(parse_path, base=base), key)


def _flag(table: Fields, key: str, _: Path | None = None) -> bool | None:
    return table.optional(table.spelling(key), bool)


def _number(parse: Callable[[str], object]) -> _ReadOption:
    return lambda table, key, _: table.parsed(parse, key, numeric=True)


_MOUNT_OPTIONS: dict[str, _ReadOption] = {
    "cache_dir": _path,
    "cache_size": _number(parse_cache_size),
    "timeout": _number(parse_timeout),
    "offline": _flag,
    "no_prefetch": _flag,
    "allow_other": _flag,
    "max_inodes": _number(parse_max_inodes),
    "metrics": _number(Listen.parse),
}


def default_config_path() -> Path:
    return platformdirs.user_config_path("fsmount") / "config.toml"


@dataclass(frozen=True)
class Config:
    sources: Mapping[str, SourceSpec]
    remote: Remote | None
    max_staleness: float | None
    # Options of `fsmount mount`, by name. Those on the command line come first.
    options: Mapping[str, object] = field(default_factory=dict)
    clones: Mapping[str, ConfiguredClone] = field(default_factory=dict)  # Not among `sources`.
    profiles: tuple[tuple[str, Path], ...] = ()  # As in `MountPlan`.
    outputs: Mapping[str, ConfiguredOutputs] = field(default_factory=dict)  # Nor are these.


def load_config(path: Path, remote: Remote | None = None) -> Config:
    return parse_config(read_text(path, MAX_CONFIG_BYTES), path, remote)


def parse_config(text: str, path: Path, remote: Remote | None = None) -> Config:
    """`remote` takes the place of the file's own."""
    table = Fields(parse_toml(text, str(path)), str(path), text)
    if table.parsed(str, "version", numeric=True) not in (None, str(FORMAT)):
        table.refuse(f"this fsmount reads version {FORMAT}; upgrade fsmount", "version")
    own_remote = _servers(table, path.parent, None)
    remote = remote or own_remote
    options = {key: read(table, key, path.parent) for key, read in _MOUNT_OPTIONS.items()}
    staleness = table.parsed(parse_staleness, "max_staleness", numeric=True)
    profiles = {"": _path(table, "profile", path.parent)}
    sources, clones, outputs = {}, {}, {}
    for name, each in table.tables("sources", shorthand="source"):
        with each.placing():
            check_source_name(name, has_remote=remote is not None)
            if _flag(each, "clone"):
                clones[name] = _clone(each, name, path)
            elif is_outputs(SourceSpec(_text_of(each))):
                outputs[name] = _outputs(each, name, path, remote)
            else:
                profiles[name] = _path(each, "profile", path.parent)
                sources[name] = _source(each, path.parent, remote)
        if len(sources) + len(clones) + len(outputs) > MAX_SOURCES:
            each.refuse(f"there may be at most {MAX_SOURCES} sources")
    table.refuse_other_settings(if_table="a source is [sources.{}]")
    given = {name: value for name, value in options.items() if value is not None}
    named = tuple((name, profile) for name, profile in profiles.items() if profile)
    return Config(sources, remote, staleness, given, clones, named, outputs)


def check_source_name(name: str, *, has_remote: bool) -> None:
    check_name(os.fsencode(name))
    if len(os.fsencode(name)) > 255 or not name.isprintable():
        raise InputError("a source's name is at most 255 bytes, all of it printable")
    if has_remote and name == DIGESTS_NAME:
        raise InputError(f"with a remote, {quoted(name)} holds its digests; choose another name")


def _servers(table: Fields, base: Path, inherited: Remote | None) -> Remote | None:
    """An address that is "" sets aside the inherited one."""

    def is_given(key: str) -> bool:
        return table.spelling(key) in table.values

    remote = _remote(table, base, "") or (None if is_given("remote") else inherited)
    assets = _remote(table, base, "asset_")
    if assets and not remote:
        table.refuse("it needs a remote, which has the content", table.spelling("asset_remote"))
    return remote.with_assets(assets) if remote and is_given("asset_remote") else remote


def _remote(table: Fields, base: Path, prefix: str) -> Remote | None:
    key = f"{prefix}remote"
    address = table.parsed(lambda text: text.strip() and Address.parse(text.strip()), key)
    details = (
        (table.parsed(str, f"{prefix}instance") or "").strip("/"),
        _path(table, f"{prefix}tls_ca", base),
        _path(table, f"{prefix}tls_cert", base),
        _path(table, f"{prefix}tls_key", base),
        table.pairs(f"{prefix}headers", f"{prefix}header"),
        table.texts(f"{prefix}credential_helpers", f"{prefix}credential_helper"),
    )
    if isinstance(address, Address):
        with table.placing(table.spelling(key)):
            return Remote(address, *details, base, prefix.replace("_", "-"))
    if any(details):
        settings = f"{prefix}instance, {prefix}tls_*, {prefix}headers and helpers"
        table.refuse(f"{settings} need {'an' if prefix else 'a'} {key} beside them")
    return None


def _digest_function(text: str) -> str:
    if text.lower() not in FUNCTIONS:
        raise InputError(f"it must be one of {', '.join(FUNCTIONS)}")
    return text.lower()


def _clone(table: Fields, name: str, config: Path) -> ConfiguredClone:
    writable = _path(table, "writable", config.parent)
    profile = _path(table, "profile", config.parent)
    depth = table.parsed(parse_depth, "depth", numeric=True)
    has_submodules = _flag(table, "submodules") is not False
    source = as_clone(_source(table, config.parent, None))
    place = default_place("trees", name, config.resolve(), source)
    writable = writable or default_place("clones", name, place, source)
    return ConfiguredClone(source, place, writable, CloneOptions(depth, has_submodules), profile)


def _outputs(table: Fields, name: str, config: Path, inherited: Remote | None) -> ConfiguredOutputs:
    writable = _path(table, "writable", config.parent)
    socket = table.parsed(partial(parse_socket, base=config.parent), "output_service")
    source = _source(table, config.parent, inherited)
    check_outputs(source, socket, in_config=True)
    assert socket
    place = default_place("trees", name, config.resolve(), source)
    writable = writable or default_place("outputs", name, place, source)
    return ConfiguredOutputs(source, place, writable, socket)


def _text_of(table: Fields) -> str:
    return table.parsed(str.strip, "source", "url", "uri") or ""


def _source(table: Fields, base: Path, inherited: Remote | None) -> SourceSpec:
    text = _text_of(table)
    directory = table.parsed(str, DIRECTORY)
    pairs = table.pairs("qualifiers", "qualifier") + (
        ((DIRECTORY, directory),) if directory else ()
    )
    source = SourceSpec(
        text,
        _servers(table, base, inherited if SourceSpec(text).suits_a_remote else None),
        table.texts("mirrors", "mirror"),
        gather_qualifiers(pairs, table.parsed(str.strip, "ref")),
        table.parsed(parse_duration, "max_age", numeric=True),
        table.parsed(_digest_function, "digest_function"),
        table.parsed(parse_timeout, "fetch_timeout", numeric=True) or DEFAULT_FETCH_TIMEOUT,
        table.parsed(parse_staleness, "max_staleness", numeric=True),
    )
    for key in table.values:
        if meant := _MEANT.get(key.lower()):
            table.refuse(f"no such setting; use {quoted(meant)}", key)
        if normal_key(key) in _MOUNT_OPTIONS:
            table.refuse("it belongs at the top of the file, before the first […]", key)
    table.refuse_other_settings(if_table="put quotes around a name with a dot")
    if not text:
        raise InputError('it needs a line such as source = "https://example.com/repo.git"')
    return source.anchored(base)
