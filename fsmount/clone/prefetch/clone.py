"""Joins the repositories of a clone to the view whose rule guesses for them."""

import math
import shutil
from functools import partial
from pathlib import Path

from cas.sources.git.bare import BareRepository
from cas.sources.git.source import GitSource
from cas.tree import Deferred
from cas.util.threads import run_blocking
from fsmount.clone.creation import base_of
from fsmount.clone.mounted_directory import MountedDirectory
from fsmount.clone.objects import Blobs
from fsmount.clone.prefetch.packs import Packs
from fsmount.clone.prefetch.repository import RepositoryPrefetch
from fsmount.clone.prefetch.versions import Versions
from fsmount.clone.state import Repository
from fsmount.edits.lower import Lower
from fsmount.view.nodes import Node


class ClonePrefetch:
    """Passes each miss to the repository that it is in."""

    def __init__(self, folder: Path, lower: Lower) -> None:
        self._folder, self._lower = folder, lower
        self._by_fetcher: dict[object, RepositoryPrefetch] = {}
        self._by_path: dict[str, RepositoryPrefetch] = {}
        lower.view.places_of = self.places_of

    async def add(
        self, repository: Repository, source: GitSource, blobs: Blobs, directory: MountedDirectory
    ) -> None:
        if not repository.is_partial or not source.context.prefetches:
            return
        base = BareRepository(base_of(self._folder, repository.number))
        drafts = base.path.with_name("guesses")
        await run_blocking(partial(shutil.rmtree, drafts, ignore_errors=True))
        hash_name = "sha1" if len(repository.commit.id) == 40 else "sha256"
        packs = Packs(directory, drafts, source, hash_name)
        await packs.new_fetches(math.inf)  # Those of a new clone are no sign of what git needs.
        versions = Versions(directory.path, base.path)
        added = RepositoryPrefetch(repository.path, blobs, packs, versions, self._lower)
        self._by_fetcher |= dict.fromkeys([blobs.fetcher, packs], added)
        self._by_path[f"/{repository.path}"] = added
        blobs.on_absent = added.note_lookup

    async def places_of(self, node: Node) -> list[Node]:
        found = self._by_fetcher.get(node.entry.fetcher if isinstance(node.entry, Deferred) else 0)
        if not found:  # Such as a file whose line endings are converted.
            tops = filter(node.path.startswith, self._by_path)
            found = self._by_path.get(max(tops, key=len, default=""))
        return await found.places_of(node) if found else [node]
