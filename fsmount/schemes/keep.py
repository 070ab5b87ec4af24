"""`keep:` and `manifest:`."""

import os
from pathlib import Path

from cas.clients.arvados.identifiers import COLLECTION, is_collection, is_project
from cas.errors import InputError
from cas.fetching.context import FetchContext
from cas.sources.keep.cluster import Cluster
from cas.sources.keep.layout import KINDS, Layout
from cas.tree import Directory, Resolution, subdirectory
from cas.util.text import quoted
from fsmount.schemes import refuse_unused
from fsmount.settings import Source

_REFRESH_SECONDS = 15.0
_MOUNT = "keep.mount."
_SLASH = "keep.slash"


async def open_source(rest: str, source: Source, context: FetchContext) -> Resolution:
    cluster = context.shared(Cluster, lambda: Cluster(context))
    if source.scheme == "manifest":
        refuse_unused(source)
        return Resolution(*await cluster.open_manifest_file(Path(rest).expanduser()))
    identifier, slash, path = rest.partition("/")
    identifier = identifier.strip().lower()
    if not is_collection(identifier):
        root = await _open_layout(identifier, source, cluster, context)
        return Resolution(
            await subdirectory(root, os.fsencode(path)), max_staleness=_REFRESH_SECONDS
        )
    refuse_unused(source, [_SLASH])
    collection = await cluster.open_collection(identifier)
    revision = collection.record["portable_data_hash"]
    return Resolution(
        await subdirectory(collection, os.fsencode(path)),
        revision,
        f"keep:{revision}{slash}{path}",
        max_staleness=_REFRESH_SECONDS if COLLECTION.fullmatch(identifier) else None,
    )


async def _open_layout(
    identifier: str, source: Source, cluster: Cluster, context: FetchContext
) -> Directory:
    custom = (
        {} if identifier else {k: v for k, v in source.qualifiers.items() if k.startswith(_MOUNT)}
    )
    refuse_unused(source, [_SLASH, *custom])
    options = (source.max_staleness or _REFRESH_SECONDS, source.qualifiers.get(_SLASH))
    layout = context.shared((Layout, options), lambda: Layout(cluster, context, *options))
    if custom:
        return await layout.custom({key.removeprefix(_MOUNT): kind for key, kind in custom.items()})
    if not identifier:
        return await layout.everything()
    if identifier in KINDS:
        return await layout.of_kind(identifier, is_root=True)
    if is_project(identifier):
        return layout.project(identifier)
    raise InputError(
        f"{quoted(identifier)} is neither a portable data hash (MD5+SIZE), the UUID of a "
        f"collection or a project, nor one of {', '.join(KINDS)}"
    )
