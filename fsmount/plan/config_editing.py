"""Adds and removes sources in a config file, and keeps its comments and layout."""

import math
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import InlineTable, Table

from cas.clients.reapi.qualifiers import BRANCH, COMMIT
from cas.clients.reapi.remote import ORIGIN_FLAGS, Remote
from cas.errors import InputError
from cas.sources.spec import DEFAULT_FETCH_TIMEOUT, SourceSpec
from cas.util.documents import normal_key, read_text
from cas.util.durable import replacing
from cas.util.locks import locked
from cas.util.text import quoted
from fsmount.plan.config import MAX_CONFIG_BYTES, parse_config
from fsmount.plan.values import gather_qualifiers


def with_source(text: str, name: str, source: SourceSpec, **more: object) -> str:
    """Returns a config's text with another source. `more` are its further settings."""
    document = tomlkit.parse(text)
    sources = _sources(document)
    if name in sources:
        raise InputError(f"there is a source {quoted(name)} already; remove it first")
    table = tomlkit.inline_table() if isinstance(sources, InlineTable) else tomlkit.table()
    settings = {key: value for key, value in _settings(source).items() if value}
    for key, value in (settings | more).items():
        if isinstance(value, dict):
            value, items = tomlkit.inline_table(), value
            value.update(items)
        if value is not None:
            table[key] = value
    sources[name] = table
    return tomlkit.dumps(document)


def without_source(text: str, name: str) -> str:
    document = tomlkit.parse(text)
    sources = _sources(document)
    if name not in sources:
        raise InputError(f"there is no source {quoted(name)}; there are: {', '.join(sources)}")
    # To tomlkit, the comments above the next table are the end of this one.
    own = sources[name].as_string() if isinstance(sources[name], Table) else ""
    following = re.search(r"(?m)(^[ \t]*#.*\n|^[ \t]*\n)*\Z", own)
    del sources[name]
    rest = tomlkit.dumps(document)
    differing = (n for n, (old, new) in enumerate(zip(text, rest, strict=False)) if old != new)
    place = rest.rfind("\n", 0, next(differing, len(rest))) + 1
    return rest[:place] + (following[0].lstrip("\n") if following else "") + rest[place:]


def _sources(document: tomlkit.TOMLDocument) -> Any:
    key = next((key for key in document if normal_key(key) == "sources"), "sources")
    if key not in document:
        document[key] = tomlkit.table(is_super_table=True)
    return document[key]


def _settings(source: SourceSpec) -> dict[str, Any]:
    def seconds(value: float | None) -> str | None:
        return None if value is None else "never" if math.isinf(value) else f"{value:.9g}s"

    qualifiers = dict(source.qualifiers)
    ref = qualifiers.get(COMMIT) or qualifiers.get(BRANCH) or None
    from_ref = gather_qualifiers((), ref)
    is_ref = from_ref.items() <= qualifiers.items() and ref == (ref or "").strip()
    settings: dict[str, Any] = {
        "source": source.text,
        "ref": is_ref and ref,
        "mirrors": list(source.mirrors),
        "qualifiers": {k: v for k, v in qualifiers.items() if not (is_ref and k in from_ref)},
        "max_age": seconds(source.max_age),
        "max_staleness": seconds(source.max_staleness),
        "digest_function": source.digest_function,
        "fetch_timeout": source.fetch_timeout != DEFAULT_FETCH_TIMEOUT
        and seconds(source.fetch_timeout),
    }
    if remote := source.remote:
        settings |= _server_settings(remote) | {n: getattr(remote, n) for n in ORIGIN_FLAGS}
        if remote.assets:
            settings |= {f"asset_{k}": v for k, v in _server_settings(remote.assets).items()}
    return settings


def _server_settings(remote: Remote) -> dict[str, Any]:
    return {
        "remote": str(remote.address),
        "instance": remote.instance,
        "tls_ca": str(remote.ca_certificate or ""),
        "tls_cert": str(remote.client_certificate or ""),
        "tls_key": str(remote.client_key or ""),
        "headers": dict(remote.headers),
        "credential_helpers": remote.anchored_helpers,
    }


@contextmanager
def editing(path: Path) -> Iterator[str]:
    """Yields the text of a valid config, and makes other editors wait meanwhile."""
    with locked(path.resolve().parent):
        text = read_text(path, MAX_CONFIG_BYTES)
        parse_config(text, path)
        yield text


def save(path: Path, text: str, *, has_secret: bool = False) -> None:
    try:
        data = text.encode()
    except UnicodeEncodeError:
        raise InputError(f"{path} cannot hold a name or path that is not UTF-8") from None
    parse_config(text, path)
    target = path.resolve()  # It may be a link into someone's dotfiles.
    with replacing(target, 0o600) as file:
        os.fchmod(file.fileno(), 0o600 if has_secret else stat.S_IMODE(target.stat().st_mode))
        file.write(data)
