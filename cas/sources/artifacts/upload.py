"""Adds a group to a store in a directory: its blobs first, and then the file that names them."""

import json
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from cas.errors import InputError, concerning
from cas.sources.artifacts.attributes import Attributes
from cas.sources.artifacts.groups import (
    FILE_NAME,
    MAX_GROUPS_BYTES,
    PACKAGE,
    SCHEMA,
    read_catalogue,
)
from cas.sources.artifacts.paths import check_paths
from cas.sources.artifacts.staging import Staging
from cas.sources.artifacts.stores import BLOBS
from cas.util.documents import Fields, json_object, read_json
from cas.util.durable import write_whole
from cas.util.locks import locked, locked_async
from cas.util.text import quoted, read_saved_text
from cas.util.threads import run_blocking

# The schema allows no further keys, so the names of evicted groups need a file of their own.
_HISTORY = "artifact_group_history.json"
_HISTORY_FORMAT = 1
_LOCK = ".upload.lock"


class NewArtifact(NamedTuple):
    name: str
    type: str
    path: Path
    attributes: Attributes


class Publisher(Protocol):
    """Holds a store's artifact_groups.json and replaces it, signed or not."""

    groups: bytes | None

    def publish(self, groups: bytes, /) -> None: ...


class _PlainPublisher:
    def __init__(self, top: Path) -> None:
        if (top / "root.json").exists() or (top / "timestamp.json").exists():
            raise InputError(f"{top} is a TUF repository; give its keys with --tuf-keys")
        self._path = top / FILE_NAME
        self.groups = read_saved_text(self._path, MAX_GROUPS_BYTES) if self._path.exists() else None

    def publish(self, groups: bytes) -> None:
        write_whole(self._path, groups)


@dataclass(frozen=True)
class Upload:
    """The store to add to, and how to sign it."""

    top: Path
    tuf_keys: Path | None
    tuf_lifetime: float

    async def add_group(
        self,
        name: str | None,
        attributes: Attributes,
        artifacts: Sequence[NewArtifact],
        blob_folders: Sequence[Path],
    ) -> str:
        """Returns the group's name."""
        staging = Staging([*blob_folders, self.top / BLOBS])
        name = name or str(uuid.uuid4())
        entries = [await _stage(each, staging) for each in artifacts]
        group = {"name": name, "attributes": attributes, "artifacts": entries}
        read_catalogue(Fields({"schema_version": SCHEMA, "artifact_groups": [group]}, "the upload"))
        check_paths((each.name.encode() for each in artifacts), "the names of the artifacts")
        await run_blocking(partial(self.top.mkdir, parents=True, exist_ok=True))
        async with locked_async(self.top / _LOCK, file_mode=0o666):
            publish = await run_blocking(self._prepare, name, group)
            await staging.copy_to(self.top / BLOBS)
            await run_blocking(publish)
        return name

    def _prepare(self, name: str, group: dict[str, Any]) -> Callable[[], None]:
        """Checks that the store can take the group, and returns the step that adds it."""
        publisher = self._publisher()
        document = self._document(publisher)
        names = self._history()
        if names and publisher.groups is None:
            lost = "timestamp.json" if self.tuf_keys else FILE_NAME
            raise InputError(
                f"{self.top} has lost its {lost}; restore that, "
                f"or remove {_HISTORY} to start again without any group"
            )
        names |= {each.name for each in read_catalogue(document).groups}
        if name in names:
            raise InputError(f"the store has or once had a group named {quoted(name)}")
        groups = self._with_group(document, group)

        def publish() -> None:
            publisher.publish(groups)
            history = {"format": _HISTORY_FORMAT, "names": sorted({*names, name})}
            write_whole(self.top / _HISTORY, json.dumps(history, indent=0).encode())

        return publish

    def renew(self) -> None:
        """Sign the same groups again, before their signatures expire."""
        if not (self.top / "timestamp.json").exists():
            raise InputError(f"{self.top} is not a TUF repository, so there is nothing to renew")
        with locked(self.top / _LOCK, file_mode=0o666):
            publisher = self._publisher()
            if publisher.groups is None:
                raise InputError(f"{self.top} has no {FILE_NAME}, so there is nothing to renew")
            publisher.publish(publisher.groups)

    def _publisher(self) -> Publisher:
        if self.tuf_keys is None:
            return _PlainPublisher(self.top)
        if (self.top / FILE_NAME).exists():
            raise InputError(f"{self.top} is a store without TUF; leave out --tuf-keys")
        from cas.sources.artifacts.tuf_publisher import TufPublisher  # Slow to import.

        return TufPublisher(self.top, self.tuf_keys, self.tuf_lifetime)

    def _document(self, publisher: Publisher) -> Fields:
        where = f"{FILE_NAME} in {self.top}"
        if publisher.groups is None:
            return Fields({"schema_version": SCHEMA, "version": 0}, where)
        return json_object(publisher.groups, where)

    def _history(self) -> set[str]:
        if not (self.top / _HISTORY).exists():
            return set()
        history = read_json(self.top / _HISTORY, MAX_GROUPS_BYTES)
        history.check_format("format", _HISTORY_FORMAT)
        return set(map(str, history.required("names", list)))

    def _with_group(self, document: Fields, group: dict[str, Any]) -> bytes:
        """Whatever else the document holds is kept."""
        values = document.values | {
            "version": (document.optional("version", int) or 0) + 1,
            "artifact_groups": [*(document.optional("artifact_groups", list) or ()), group],
        }
        read_catalogue(Fields(values, f"not uploading to {self.top}"))
        text = json.dumps(values, indent=2).encode() + b"\n"
        if len(text) > MAX_GROUPS_BYTES:
            document.refuse(f"it would pass the limit of {MAX_GROUPS_BYTES:,} bytes; evict groups")
        return text


async def _stage(artifact: NewArtifact, staging: Staging) -> dict[str, Any]:
    with concerning(f"the {artifact.type} {quoted(artifact.name)}"):
        if artifact.type == PACKAGE:
            root = await staging.add_package(artifact.name, artifact.path)
        else:
            root = await run_blocking(staging.add_file, artifact.path, abandon=True)
    own = {"attributes": artifact.attributes} if artifact.attributes else {}
    return {"name": artifact.name, "merkle": root, "type": artifact.type, **own}
