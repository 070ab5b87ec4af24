"""A local directory as a source: each revision is a snapshot."""

import os
from pathlib import Path

from cas.clients.reapi.directories import MemoryStore, ReapiDirectory
from cas.clients.reapi.qualifiers import CHECKSUM
from cas.errors import InputError
from cas.fetching.fetcher import fetcher_for
from cas.fetching.progress import ProgressMeter
from cas.fetching.retry import disk_limit
from cas.sources.local.snapshot import Snapshot
from cas.sources.source import Revision, Source
from cas.util.threads import run_blocking


class DirectorySource(Source):
    """It goes by the path each time, so it follows a directory that is made anew."""

    def parse(self) -> None:
        if CHECKSUM in self.spec.qualifiers:
            raise InputError(f"{CHECKSUM} does not apply to a directory")
        self._path = Path(self.spec.text)

    async def resolve(self) -> Revision:
        with disk_limit(self.context.timeout, self.name) as timer:
            if self.spec.is_covered:  # Held open, so that it is found with the mount on top of it.
                held = await run_blocking(os.open, self._path, os.O_PATH, abandon=True)
                self.context.resources.callback(os.close, held)
                self._path = Path(f"/proc/self/fd/{held}")
            snapshot = Snapshot(self.name, self._path, self.context)
            meter = ProgressMeter(timer.advance)
            root, content = await run_blocking(snapshot.take, meter.add, abandon=True)
        store = MemoryStore(fetcher_for(snapshot, self.context), snapshot.directories)
        return Revision(ReapiDirectory(store, root), f"{content.hash.hex()}/{content.size}")
