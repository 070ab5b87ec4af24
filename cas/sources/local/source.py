"""A local directory as a source: each revision is a snapshot."""

import os
from pathlib import Path

from cas.clients.reapi.directories import MemoryStore, ReapiDirectory
from cas.clients.reapi.qualifiers import CHECKSUM
from cas.digest import SHA256, Digest
from cas.errors import InputError
from cas.fetching.fetcher import fetcher_for
from cas.fetching.notes import is_replaying, noted, replayed
from cas.fetching.progress import ProgressMeter
from cas.fetching.retry import disk_limit
from cas.sources.local.snapshot import Snapshot
from cas.sources.source import Revision, Source
from cas.util.threads import run_blocking

_NOTE, _COVERED = "snapshot", "covered directory"


class DirectorySource(Source):
    """It goes by the path each time, so it follows a directory that is made anew."""

    def parse(self) -> None:
        if CHECKSUM in self.spec.qualifiers:
            raise InputError(f"{CHECKSUM} does not apply to a directory")
        self._path = Path(self.spec.text)

    async def resolve(self) -> Revision:
        with disk_limit(self.context.timeout, self.name) as timer:
            if self.spec.is_covered:
                self._path = Path(f"/proc/self/fd/{await self._held_open()}")
            snapshot = Snapshot(self.name, self._path, self.context)
            meter = ProgressMeter(timer.advance)
            if is_replaying():
                revision, root_hash, root_size, messages = replayed(_NOTE, self.name)
                root = Digest(SHA256, root_hash, root_size)
                await run_blocking(snapshot.restore, root, messages, meter.add, abandon=True)
            else:
                root, content = await run_blocking(snapshot.take, meter.add, abandon=True)
                revision = f"{content.hash.hex()}/{content.size}"
                noted(_NOTE, (revision, root.hash, root.size, list(snapshot.directories.values())))
        store = MemoryStore(fetcher_for(snapshot, self.context), snapshot.directories)
        return Revision(ReapiDirectory(store, root), revision)

    async def _held_open(self) -> int:
        """Returns a descriptor by which it is found with the mount on top of it."""
        held = self.context.ledger.descriptors
        if _COVERED not in held:
            held[_COVERED] = await run_blocking(os.open, self._path, os.O_PATH, abandon=True)
            self.context.resources.callback(os.close, held[_COVERED])
        return held[_COVERED]
