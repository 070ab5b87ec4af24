"""The config file: named sources, and the settings of their mount."""

import os
import re
import tomllib
from collections.abc import Mapping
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
from cas.util.listen import Listen
from cas.util.text import quoted, read_saved_text
from fsmount.config.table import Table
from fsmount.units import parse_duration
from fsmount.values import (
    gather_qualifiers,
    parse_cache_size,
    parse_path,
    parse_staleness,
    parse_timeout,
)

FORMAT = 1
MAX_SOURCES = 1000
MAX_CONFIG_BYTES = 1 << 20


def default_config_path() -> Path:
    return platformdirs.user_config_path("fsmount") / "config.toml"


@dataclass(frozen=True)
class Config:
    sources: Mapping[str, SourceSpec]
    remote: Remote | None
    max_staleness: float | None
    # Options of `fsmount mount`, by name. Those on the command line come first.
    options: Mapping[str, object] = field(default_factory=dict)


def read_config_text(path: Path) -> str:
    data = read_saved_text(path, MAX_CONFIG_BYTES)
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: it is not UTF-8; save it as that") from None


def load_config(path: Path, remote: Remote | None = None) -> Config:
    return parse_config(read_config_text(path), path, remote)


def parse_config(text: str, path: Path, remote: Remote | None = None) -> Config:
    """`remote` takes the place of the file's own."""
    table = Table(_parse_toml(text, path), path, text)
    if table.value(str, "version", numeric=True) not in (None, str(FORMAT)):
        raise table.mistake("version", f"this fsmount reads version {FORMAT}; upgrade fsmount")
    own_remote = _remote(table, path.parent, None)
    remote = remote or own_remote
    options = {
        "cache_dir": table.value(partial(parse_path, base=path.parent), "cache_dir"),
        "cache_size": table.value(parse_cache_size, "cache_size", numeric=True),
        "timeout": table.value(parse_timeout, "timeout", numeric=True),
        "offline": table.flag("offline"),
        "allow_other": table.flag("allow_other"),
        "metrics": table.value(Listen.parse, "metrics", numeric=True),
    }
    staleness = table.value(parse_staleness, "max_staleness", numeric=True)
    sources = {}
    for name, each in table.tables("sources", shorthand="source"):
        with each.placing(None):
            check_source_name(name, has_remote=remote is not None)
            sources[name] = _source(each, path.parent, remote)
        if len(sources) > MAX_SOURCES:
            raise each.mistake(None, f"there may be at most {MAX_SOURCES} sources")
    table.refuse_the_rest()
    return Config(sources, remote, staleness, {k: v for k, v in options.items() if v is not None})


def check_source_name(name: str, *, has_remote: bool) -> None:
    check_name(os.fsencode(name))
    if len(os.fsencode(name)) > 255 or not name.isprintable():
        raise InputError("a source's name is at most 255 bytes, all of it printable")
    if has_remote and name == DIGESTS_NAME:
        raise InputError(f"with a remote, {quoted(name)} holds its digests; choose another name")


def _parse_toml(text: str, path: Path) -> dict[str, object]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: it is nested too deeply") from None
    except ValueError as error:
        problem, _, place = str(error).rpartition(" (at ")
        lines = text.split("\n")
        number = int(found[1]) if (found := re.match(r"line (\d+)", place)) else len(lines)
        # The line itself is not shown, as it may hold a secret.
        raise InputError(
            f"{path}, line {number}: {problem or error}{_likely_fix(lines[number - 1], problem)}"
        ) from None


def _likely_fix(line: str, problem: str) -> str:
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return '; use straight quotes (")'
    if re.search("[\u00a0\u200b]", line):
        return "; it has an invisible character that is not a plain space"
    if ("\\" in line and "scape" in problem + " ") or "hex" in problem:
        return "; put text with a backslash in single quotes"
    if "overwrite" in problem or "twice" in problem:
        return "; remove one of the two"
    if re.match(r"\s*[\w.-]+\s*:", line):
        return '; write it as name = "value"'
    if re.match(r"\s*;", line):
        return "; comments start with #"
    return "; text needs quotes around it" if re.search(r"=\s*[^\s\"'[{]", line) else ""


def _remote(table: Table, base: Path, inherited: Remote | None) -> Remote | None:
    path = partial(parse_path, base=base)
    address = table.value(lambda text: text and Address.parse(text), "remote")
    details = (
        (table.value(str, "instance") or "").strip("/"),
        table.value(path, "tls_ca"),
        table.value(path, "tls_cert"),
        table.value(path, "tls_key"),
        table.pairs("headers", "header"),
        table.texts("credential_helpers", "credential_helper"),
    )
    if isinstance(address, Address):
        with table.placing("remote"):
            return Remote(address, *details, base)
    if any(details):
        raise table.mistake(None, "instance, tls_*, headers and helpers need a remote beside them")
    return inherited if address is None else None


def _digest_function(text: str) -> str:
    if text.lower() not in FUNCTIONS:
        raise InputError(f"it must be one of {', '.join(FUNCTIONS)}")
    return text.lower()


def _source(table: Table, base: Path, inherited: Remote | None) -> SourceSpec:
    text = table.value(str.strip, "source", "url", "uri") or ""
    directory = table.value(str, DIRECTORY)
    pairs = table.pairs("qualifiers", "qualifier") + (
        ((DIRECTORY, directory),) if directory else ()
    )
    source = SourceSpec(
        text,
        _remote(table, base, inherited if SourceSpec(text).suits_a_remote else None),
        table.texts("mirrors", "mirror"),
        gather_qualifiers(pairs, table.value(str.strip, "ref")),
        table.value(parse_duration, "max_age", numeric=True),
        table.value(_digest_function, "digest_function"),
        table.value(parse_timeout, "fetch_timeout", numeric=True) or DEFAULT_FETCH_TIMEOUT,
        table.value(parse_staleness, "max_staleness", numeric=True),
    )
    table.refuse_the_rest()
    if not text or "\0" in text:
        raise InputError('it needs a line such as source = "https://example.com/repo.git"')
    return source.anchored(base)
