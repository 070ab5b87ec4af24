"""The config file: named sources, and the settings of their mount."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs

from cas.clients.reapi.qualifiers import DIRECTORY
from cas.clients.reapi.remote import ORIGIN_FLAGS, Address, Remote
from cas.errors import InputError
from cas.sources.spec import DEFAULT_FETCH_TIMEOUT, DIGESTS_NAME, SourceSpec
from cas.tree import check_name
from cas.util.documents import Fields, normal_key, read_text
from cas.util.text import quoted
from cas.util.toml import parse_toml
from fsmount.plan.checks import check_settings, check_source, is_outputs
from fsmount.plan.kinds import CLONE, OUTPUTS
from fsmount.plan.setting import BESIDE, TOP, Setting
from fsmount.plan.settings import ALL_SETTINGS, SETTINGS, SOURCE_SETTINGS
from fsmount.plan.values import FLAG, gather_qualifiers
from fsmount.units import parse_path

FORMAT = 1
MAX_SOURCES = 1000
MAX_CONFIG_BYTES = 1 << 20
# What other tools call the settings of a source.
_MEANT = {
    **dict.fromkeys(("branch", "tag", "commit", "rev", "revision"), "ref"),
    **dict.fromkeys(("dir", "subdir", "subdirectory", "strip_prefix"), DIRECTORY),
    **dict.fromkeys(("git", "repo", "repository"), "source"),
}


class Child(NamedTuple):
    """A clone or `outputs:`. It has a mount of its own, to which its name in the config's leads."""

    kind: str
    source: SourceSpec
    settings: Mapping[str, Any]


class Config(NamedTuple):
    """What a config file says."""

    path: Path
    settings: Mapping[str, Any]  # Those at the top, by name.
    remote: Remote | None
    sources: Mapping[str, SourceSpec]
    profiles: tuple[tuple[str, Path], ...]  # Each with the name of its source.
    children: Mapping[str, Child]  # They are not among `sources`.


def default_config_path() -> Path:
    return platformdirs.user_config_path("fsmount") / "config.toml"


def load_config(
    path: Path, remote: Remote | None = None, fetch_timeout: float = DEFAULT_FETCH_TIMEOUT
) -> Config:
    return parse_config(read_text(path, MAX_CONFIG_BYTES), path, remote, fetch_timeout)


def parse_config(
    text: str,
    path: Path,
    remote: Remote | None = None,
    fetch_timeout: float = DEFAULT_FETCH_TIMEOUT,
) -> Config:
    """`remote` replaces the file's own, and `fetch_timeout` is for sources that name none."""
    table, base = Fields(parse_toml(text, str(path)), str(path), text), path.parent
    if table.parsed(str, "version", numeric=True) not in (None, str(FORMAT)):
        table.refuse(f"this fsmount reads version {FORMAT}; upgrade fsmount", "version")
    own_remote = _servers(table, base, None)
    remote = remote or own_remote
    settings = _settings(table, base, ALL_SETTINGS.values(), TOP)
    sources, children, profiles = {}, {}, []
    for name, each in table.tables("sources", shorthand="source"):
        with each.placing():
            check_source_name(name, has_remote=remote is not None)
            if _flag(each, "clone"):
                children[name] = _child(CLONE, each, base, remote, fetch_timeout)
            elif is_outputs(SourceSpec(_text_of(each))):
                children[name] = _child(OUTPUTS, each, base, remote, DEFAULT_FETCH_TIMEOUT)
            else:
                profiles += [(name, profile)] if (profile := _path(each, "profile", base)) else []
                sources[name] = _source(each, base, remote, fetch_timeout)
        if len(sources) + len(children) > MAX_SOURCES:
            each.refuse(f"there may be at most {MAX_SOURCES} sources")
    table.refuse_other_settings(if_table="a source is [sources.{}]")
    return Config(path, settings, remote, sources, tuple(profiles), children)


def _settings(table: Fields, base: Path, rows: Iterable[Setting], place: str) -> dict[str, Any]:
    """Reads those of `rows` that may stand in this place, and do."""

    def read(row: Setting) -> object:
        if row.value is FLAG:
            return _flag(table, row.name)
        if row.value.is_path:
            return table.parsed(partial(row.value.parse, base=base), row.name)
        return table.parsed(row.value.parse, row.name, numeric=True)

    found = {row.name: read(row) for row in rows if place in row.in_config}
    return {name: value for name, value in found.items() if value is not None}


def _path(table: Fields, key: str, base: Path) -> Path | None:
    return table.parsed(partial(parse_path, base=base), key)


def _flag(table: Fields, key: str) -> bool | None:
    return table.optional(table.spelling(key), bool)


def check_source_name(name: str, *, has_remote: bool) -> None:
    check_name(os.fsencode(name))
    if len(os.fsencode(name)) > 255 or not name.isprintable():
        raise InputError("a source's name is at most 255 bytes, all of it printable")
    if has_remote and name == DIGESTS_NAME:
        raise InputError(f"with a remote, {quoted(name)} holds its digests; choose another name")


def _servers(table: Fields, base: Path, inherited: Remote | None) -> Remote | None:
    """Reads a remote with its Remote Asset service. The address "" sets aside the inherited one."""

    def is_given(key: str) -> bool:
        return table.spelling(key) in table.values

    remote = _remote(table, base, "") or (None if is_given("remote") else inherited)
    assets = _remote(table, base, "asset_")
    if assets and not remote:
        table.refuse("it needs a remote, which has the content", table.spelling("asset_remote"))
    with table.placing(table.spelling("asset_remote")):
        remote = remote.with_assets(assets) if remote and is_given("asset_remote") else remote
    for name in ORIGIN_FLAGS:
        if (value := _flag(table, name)) and not remote:
            table.refuse("it needs a remote", table.spelling(name))
        with table.placing(table.spelling(name)):
            remote = remote.with_flag(name, value) if remote and value is not None else remote
    return remote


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


def _child(
    kind: str, table: Fields, base: Path, inherited: Remote | None, fetch_timeout: float
) -> Child:
    settings = _settings(table, base, ALL_SETTINGS.values(), BESIDE)
    if kind == CLONE and _flag(table, "submodules") is False:
        settings["no_submodules"] = True
    source = _source(table, base, inherited, fetch_timeout)
    check_source(kind, source)
    check_settings(kind, settings, in_config=True)
    return Child(kind, source, settings)


def _text_of(table: Fields) -> str:
    return table.parsed(str.strip, "source", "url", "uri") or ""


def _source(
    table: Fields, base: Path, inherited: Remote | None, fetch_timeout: float
) -> SourceSpec:
    text = _text_of(table)
    directory = table.parsed(str, DIRECTORY)
    pairs = table.pairs("qualifiers", "qualifier") + (
        ((DIRECTORY, directory),) if directory else ()
    )
    own = _settings(table, base, SOURCE_SETTINGS.values(), BESIDE)
    own.setdefault("fetch_timeout", fetch_timeout)
    source = SourceSpec(
        text,
        _servers(table, base, inherited if SourceSpec(text).suits_a_remote else None),
        table.texts("mirrors", "mirror"),
        gather_qualifiers(pairs, table.parsed(str.strip, "ref")),
        **own,
    )
    for key in table.values:
        if meant := _MEANT.get(key.lower()):
            table.refuse(f"no such setting; use {quoted(meant)}", key)
        if (row := SETTINGS.get(normal_key(key))) and row.in_config == (TOP,):
            table.refuse("it belongs at the top of the file, before the first […]", key)
    table.refuse_other_settings(if_table="put quotes around a name with a dot")
    if not text:
        raise InputError('it needs a line such as source = "https://example.com/repo.git"')
    return source.anchored(base)
