"""An artifact lock as a source."""

import os
from functools import partial
from pathlib import Path

from cas.fetching.notes import asked_once
from cas.fetching.retry import on_disk
from cas.sources.artifacts.lock import FILE_NAME, Locked, parse_lock, read_lock_text
from cas.sources.artifacts.tree import tree_of
from cas.sources.source import Revision, Source
from cas.util.threads import run_blocking

_ARTIFACT_ROOT = "artifact_root"


class LockSource(Source):
    """`artifacts:LOCKFILE`, or a directory that has one."""

    qualifiers = (_ARTIFACT_ROOT,)

    async def resolve(self) -> Revision:
        read = partial(on_disk, self._read, self.context.timeout, self.spec.rest)
        name, text = await asked_once("artifact lock", self.name, read)
        artifacts = await run_blocking(self._parse, Path(name), text)
        root = tree_of(artifacts, self.context)
        return Revision(root, root.identity.hex()[:32])

    def _parse(self, path: Path, text: bytes) -> list[Locked]:
        root = os.path.expanduser(self.spec.qualifiers.get(_ARTIFACT_ROOT, ""))
        return parse_lock(text, path, path.parent / root)

    def _read(self) -> tuple[str, bytes]:
        path = Path(self.spec.rest)
        path = path / FILE_NAME if path.is_dir() else path
        return str(path), read_lock_text(path)
