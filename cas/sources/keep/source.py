"""Arvados Keep as a source: a manifest file, a collection, a project or a whole cluster."""

import os
from pathlib import Path

from cas.clients.arvados.identifiers import COLLECTION, is_collection, is_project
from cas.clients.arvados.settings import load_settings
from cas.errors import InputError
from cas.fetching.notes import noted
from cas.fetching.retry import on_disk
from cas.sources.keep.cluster import Cluster
from cas.sources.keep.layout import KINDS, Layout
from cas.sources.source import Revision, Source
from cas.tree import Directory, subdirectory
from cas.util.text import quoted

_REFRESH_SECONDS = 15.0
_MOUNT = "keep.mount."
_SLASH = "keep.slash"


class _InKeep(Source):
    """A source that has a cluster."""

    _connected: Cluster | None = None

    async def _cluster(self) -> Cluster:
        if self._connected is None:
            settings = await on_disk(load_settings, self.context.timeout, "settings.conf")
            self._connected = self._connected or Cluster(settings, self.context)
        return self._connected


class ManifestSource(_InKeep):
    """`manifest:FILE`."""

    async def resolve(self) -> Revision:
        return Revision(*await (await self._cluster()).open_manifest_file(Path(self.spec.rest)))


class KeepSource(_InKeep):
    """`keep:`, then perhaps a collection, a project or a kind of directory, and a path in it."""

    def parse(self) -> None:
        identifier, slash, path = self.spec.rest.partition("/")
        self._identifier, self._path = identifier.strip().lower(), slash + path
        mounts = [key for key in self.spec.qualifiers if key.startswith(_MOUNT) and not identifier]
        self._mounts = {key.removeprefix(_MOUNT): self.spec.qualifiers[key] for key in mounts}
        self.qualifiers = (_SLASH, *mounts)
        self._layout: Layout | None = None

    async def resolve(self) -> Revision:
        return await self._revision(recall=False)

    async def recall(self) -> Revision:
        return await self._revision(recall=True)

    async def _revision(self, *, recall: bool) -> Revision:
        cluster, path = await self._cluster(), os.fsencode(self._path[1:])
        if not is_collection(self._identifier):
            root = await self._open_layout(cluster, recall=recall)
            return Revision(await subdirectory(root, path), max_staleness=_REFRESH_SECONDS)
        collection = await cluster.open_collection(self._identifier, recall=recall)
        revision = collection.record["portable_data_hash"]
        return Revision(
            await subdirectory(collection, path),
            revision,
            f"keep:{revision}{self._path}",
            max_staleness=_REFRESH_SECONDS if COLLECTION.fullmatch(self._identifier) else None,
        )

    async def _open_layout(self, cluster: Cluster, *, recall: bool) -> Directory:
        identifier, seconds = self._identifier, self.spec.max_staleness or _REFRESH_SECONDS
        slash = self.spec.qualifiers.get(_SLASH)
        layout = self._layout = self._layout or Layout(cluster, self.context, seconds, slash)
        layout.salt = noted("salt", layout.salt)
        if is_project(identifier):
            return layout.project(identifier)
        if identifier and identifier not in KINDS:
            raise InputError(
                f"{quoted(identifier)} is neither a portable data hash (MD5+SIZE), the UUID of a "
                f"collection or a project, nor one of {', '.join(KINDS)}"
            )
        await layout.find_user(recall=recall)  # For any kind: wrong settings should fail the mount.
        if self._mounts:
            return layout.custom(self._mounts)
        return layout.of_kind(identifier, is_root=True) if identifier else layout.everything()
