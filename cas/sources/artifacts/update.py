"""From a spec, and the stores as they are now, to a lock."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from cas.clients.http.files import FileReader, PathOrUrl, public_url
from cas.clients.http.session import Location
from cas.errors import InputError, NotFoundError, concerning
from cas.fetching.context import FetchContext
from cas.sources.artifacts.blobs import REQUESTS_AT_ONCE, blobs_of_package, store_blobs
from cas.sources.artifacts.groups import MAX_GROUPS_BYTES, PACKAGE, Catalogue, Group, read_catalogue
from cas.sources.artifacts.lock import Locked, distinct, lock_text, read_store_versions
from cas.sources.artifacts.selection import select
from cas.sources.artifacts.spec import read_spec
from cas.sources.artifacts.stores import TUF, Store, blob_folders, locate
from cas.util.documents import json_object
from cas.util.durable import write_whole
from cas.util.tasks import run_all
from cas.util.text import quoted
from cas.util.threads import run_blocking

log = logging.getLogger(__name__)

Entry = dict[str, Any]


@dataclass
class Update:
    """One run of `artifacts update`."""

    spec_path: Path
    lock_path: Path
    artifact_root: Path
    tuf_state: Path  # Where the newest metadata that was seen of each TUF repository is kept.
    trusted_roots: Mapping[str, Path]  # By store, in place of the spec's.
    allow_unsigned: bool
    allow_rollback: bool
    _catalogues: dict[str, Catalogue] = field(default_factory=dict)

    async def run(self, context: FetchContext) -> list[Entry]:
        """The lock is replaced only if all goes well. Returns its artifacts."""
        spec = await run_blocking(read_spec, self.spec_path, abandon=True)
        stores = {request.store.name: request.store for request in spec.requests}
        for name in self.trusted_roots:
            if name not in stores or stores[name].type != TUF:
                raise InputError(f"{self.spec_path} has no TUF store named {quoted(name)}")
        seen = await run_blocking(self._versions_seen, abandon=True)
        loads = (
            partial(self._load, each, seen.get(each.name), context) for each in stores.values()
        )
        await run_all(loads, REQUESTS_AT_ONCE)
        pairs = zip(spec.requests, select(spec, self._catalogues), strict=True)
        wanted = [(each.store, group, name) for each, group in pairs for name in each.patterns]
        chosen = await run_blocking(lambda: [self._entry(*each) for each in wanted], abandon=True)
        distinct((locked for locked, _ in chosen), str(self.spec_path))
        await run_all((partial(_list_blobs, *each, context) for each in chosen), REQUESTS_AT_ONCE)
        entries = [entry for _, entry in chosen]
        versions = {n: c.version for n, c in self._catalogues.items() if c.version is not None}
        text = lock_text(entries, versions)
        await run_blocking(lambda: write_whole(Path(os.path.realpath(self.lock_path)), text))
        return entries

    def _versions_seen(self) -> dict[str, int]:
        if not self.lock_path.parent.is_dir():
            raise InputError(f"the directory {self.lock_path.parent} does not exist")
        if self.lock_path.exists() and not self.lock_path.is_file():
            raise InputError(f"not replacing {self.lock_path}, which is not a regular file")
        if not self.lock_path.exists() or not self.lock_path.stat().st_size:
            return {}
        try:
            return read_store_versions(self.lock_path)
        except InputError as error:
            raise InputError(f"not replacing {error}; mend it, or remove it") from None

    async def _load(self, store: Store, seen: int | None, context: FetchContext) -> None:
        with concerning(f"the store {quoted(store.name)}"):
            top, file = await run_blocking(locate, store, self.artifact_root, abandon=True)
            data = await self._read_groups(store, top, file, context)
            catalogue = await run_blocking(lambda: read_catalogue(json_object(data, str(file))))
            version = catalogue.version
            if seen is not None and (version is None or version < seen) and not self.allow_rollback:
                now = "no version" if version is None else f"version {version}"
                raise InputError(
                    f"version rollback: it has {now}, but {self.lock_path.name} was made from "
                    f"version {seen}; if that is meant, add --allow-rollback"
                )
        self._catalogues[store.name] = catalogue

    async def _read_groups(
        self, store: Store, top: PathOrUrl, file: PathOrUrl, context: FetchContext
    ) -> bytes:
        root = self.trusted_roots.get(store.name)
        if root is None and store.trusted_root:
            root = self.spec_path.parent / store.trusted_root
        if root is not None:
            from cas.sources.artifacts.tuf_client import read_signed_groups  # Slow to import.

            return await read_signed_groups(top, root, self.tuf_state, context)
        if store.type == TUF and not self.allow_unsigned:
            raise InputError(
                "it has no trusted root; name its root.json with 'root' in the spec or with "
                "--trusted-root, or check no signatures with --allow-unsigned"
            )
        return await FileReader(context).read(file, MAX_GROUPS_BYTES)

    def _entry(self, store: Store, group: Group, name: str) -> tuple[Locked, Entry]:
        artifact = group.artifacts[name]
        top, storage = locate(store, self.artifact_root)[0], group.content_address_storage
        folders = blob_folders(top, storage, self.artifact_root)
        origin: Entry = {"name": store.name, "type": store.type, "artifact_group_name": group.name}
        if isinstance(folders[0], Location):
            storage = public_url(folders[0])
        origin["content_address_storage"] = storage
        if isinstance(top, Path):
            path = os.path.relpath(top.resolve(), self.lock_path.parent.resolve())
            origin |= {"repo": None, "path": path}
        else:
            origin["repo"] = public_url(top)
        locked = Locked(store.name, name, artifact.merkle, artifact.type == PACKAGE, tuple(folders))
        return locked, artifact._asdict() | {"artifact_store": origin}


async def _list_blobs(locked: Locked, entry: Entry, context: FetchContext) -> None:
    """For `ffx pdk fetch`, which does not look into packages itself."""
    entry["blobs"] = [locked.merkle]
    if locked.is_package:
        read = store_blobs(locked.folders, context).read_meta_far
        try:
            with concerning(quoted(locked.path)):
                entry["blobs"] = await blobs_of_package(locked.merkle, read)
        except NotFoundError as error:
            log.warning("the lock lists no blobs for %s", error)
            entry["blobs"] = []
