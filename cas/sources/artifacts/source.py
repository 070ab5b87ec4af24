"""An artifact lock as a source."""

import os
from pathlib import Path

from cas.fetching.retry import on_disk
from cas.sources.artifacts.lock import FILE_NAME, Locked, read_lock
from cas.sources.artifacts.tree import tree_of
from cas.sources.source import Revision, Source

_ARTIFACT_ROOT = "artifact_root"


class LockSource(Source):
    """`artifacts:LOCKFILE`, or a directory that has one."""

    qualifiers = (_ARTIFACT_ROOT,)

    async def resolve(self) -> Revision:
        artifacts = await on_disk(self._read, self.context.timeout, self.spec.rest)
        root = tree_of(artifacts, self.context)
        return Revision(root, root.identity.hex()[:32])

    def _read(self) -> list[Locked]:
        path = Path(self.spec.rest)
        path = path / FILE_NAME if path.is_dir() else path
        root = os.path.expanduser(self.spec.qualifiers.get(_ARTIFACT_ROOT, ""))
        return read_lock(path, path.parent / root)
