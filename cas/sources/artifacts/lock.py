"""artifact_lock.json: what `ffx pdk` writes, and beside it the versions of the stores."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cas.clients.http.files import PathOrUrl, path_or_url
from cas.clients.http.session import Location
from cas.errors import InputError
from cas.sources.artifacts.groups import PACKAGE
from cas.sources.artifacts.merkle import parse_root
from cas.sources.artifacts.paths import check_paths
from cas.sources.artifacts.stores import LOCAL, TUF, blob_folders, store_type
from cas.util.documents import Fields, json_object
from cas.util.text import quoted, read_saved_text

FILE_NAME = "artifact_lock.json"
FUCHSIA_BLOBS = "https://fuchsia-blobs.googleusercontent.com"

_FORMAT = 1
_MAX_LOCK_BYTES = 256 << 20


@dataclass(frozen=True)
class Locked:
    """One artifact of a lock."""

    store: str
    name: str
    merkle: str
    is_package: bool
    folders: tuple[PathOrUrl, ...]  # Where its blobs may be.

    @property
    def path(self) -> bytes:
        return f"{self.store}/{self.name}".encode()


def read_lock_text(path: Path) -> bytes:
    return read_saved_text(path, _MAX_LOCK_BYTES)


def _document(text: bytes, path: Path) -> Fields:
    document = json_object(text, str(path))
    document.check_format("lock_version", _FORMAT)
    if "artifacts" not in document.values:
        document.refuse("this is not a lock; 'fsmount artifacts update' makes one from a spec")
    return document


def read_store_versions(path: Path) -> dict[str, int]:
    versions = _document(read_lock_text(path), path).child("store_versions")
    return {name: versions.required(name, int) for name in versions.values}


def read_lock(path: Path, artifact_root: Path | None) -> list[Locked]:
    return parse_lock(read_lock_text(path), path, artifact_root)


def parse_lock(text: bytes, path: Path, artifact_root: Path | None) -> list[Locked]:
    return distinct(
        (
            _read_entry(each, path.parent, artifact_root or path.parent)
            for each in _document(text, path).children("artifacts")
        ),
        str(path),
    )


def _read_entry(fields: Fields, base: Path, artifact_root: Path) -> Locked:
    store = fields.child("artifact_store")
    kind, storage = store_type(store), store.optional("content_address_storage", str)
    if path := store.optional("path", str):
        top = path_or_url(path, base)
    else:
        top = artifact_root if kind == LOCAL else path_or_url(store.required("repo", str), base)
    if kind == TUF and not storage and not path:  # Only `ffx pdk` leaves it out, and means this.
        top, storage = Location(FUCHSIA_BLOBS), FUCHSIA_BLOBS
    return Locked(
        store.required("name", str),
        fields.required("name", str),
        parse_root(fields.values.get("merkle"), fields.where),
        fields.required("type", str) == PACKAGE,
        tuple(blob_folders(top, storage, artifact_root)),
    )


def distinct(artifacts: Iterable[Locked], where: str) -> list[Locked]:
    """Refuses them unless each has a place of its own in one tree."""
    by_path: dict[bytes, Locked] = {}
    for each in artifacts:
        other = by_path.setdefault(each.path, each)
        if (other.merkle, other.is_package) != (each.merkle, each.is_package):
            raise InputError(
                f"{where}: two different artifacts would be {quoted(each.path)}; "
                "in the spec, give the store another name for one of them"
            )
    check_paths(by_path, where)
    return list(by_path.values())


def lock_text(entries: Sequence[Mapping[str, Any]], store_versions: Mapping[str, int]) -> bytes:
    document = {"lock_version": _FORMAT, "store_versions": store_versions, "artifacts": entries}
    return json.dumps(document, indent=2, sort_keys=True).encode() + b"\n"
