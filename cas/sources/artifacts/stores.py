"""The kinds of store, and where each keeps its groups and its blobs."""

import re
from pathlib import Path
from typing import NamedTuple

from cas.clients.http.files import PathOrUrl, below, path_or_url
from cas.clients.http.session import Location
from cas.errors import InputError
from cas.sources.artifacts.groups import FILE_NAME
from cas.util.documents import Fields, suggestion
from cas.util.text import quoted
from cas.util.urls import split_url

LOCAL, HTTP, TUF = "local", "http", "tuf"
BLOBS = "blobs"
TUF_TARGETS = "targets"

_TYPES = {LOCAL: LOCAL, HTTP: HTTP, TUF: TUF, "https": HTTP, "file": LOCAL}
_HOST_NAME = re.compile(r"(?:[a-z0-9-]+\.)+[a-z]{2,}(?:/.*)?")


class Store(NamedTuple):
    """As a spec gives it."""

    name: str
    type: str
    address: str
    trusted_root: str | None


def store_type(fields: Fields) -> str:
    # Early specs say `kind`.
    given = fields.optional("kind", str) or fields.required("type", str)
    if given.lower() not in _TYPES:
        fields.refuse(f"the type {quoted(given)} is unknown; {suggestion(given, _TYPES)}")
    return _TYPES[given.lower()]


def locate(store: Store, base: Path) -> tuple[PathOrUrl, PathOrUrl]:
    """The top of the store, and its artifact_groups.json as it can be read without signatures."""
    place = path_or_url(store.address, base)
    is_remote = isinstance(place, Location)
    if store.type == (LOCAL if is_remote else HTTP):
        needed = "a path" if is_remote else "a URL that starts with http:// or https://"
        raise InputError(f"its type is {store.type}, so it needs {needed}")
    if store.type == TUF:
        if isinstance(place, Path) and _HOST_NAME.fullmatch(store.address) and not place.exists():
            raise InputError(f"{place} does not exist; if it is a server, start it with https://")
        return place, below(place, f"{TUF_TARGETS}/{FILE_NAME}")
    if isinstance(place, Path):
        return (place, place / FILE_NAME) if place.is_dir() else (place.parent, place)
    parts = split_url(place.url)
    if parts.path.endswith(".json"):
        return Location(parts._replace(path=parts.path.rpartition("/")[0]).geturl()), place
    return place, below(place, FILE_NAME)


def blob_folders(top: PathOrUrl, storage: str | None, artifact_root: Path) -> list[PathOrUrl]:
    """`storage` is a group's content_address_storage. `ffx pdk` keeps blobs in `artifact_root`."""
    if storage and "://" in storage:
        place = path_or_url(storage, artifact_root)
        if isinstance(place, Path) and not isinstance(top, Path):
            raise InputError(f"a store on a server cannot keep its blobs in {place}")
        return [place]
    if storage:
        return [below(top, storage)]
    if isinstance(top, Path):
        return list(dict.fromkeys([top / BLOBS, top, artifact_root]))
    return [below(top, BLOBS)]
