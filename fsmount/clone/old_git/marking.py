"""Makes a copy of an index in which all that the monitor vouches for is assume-unchanged."""

import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from cas.sources.git import program
from cas.util.threads import run_blocking
from fsmount.clone.index_entries import may_be_split
from fsmount.clone.monitor import Monitor
from fsmount.clone.old_git.assume_unchanged import marked
from fsmount.clone.operations import Made

_MONITOR_EXTENSION = re.compile(rb"FSMN....\0\0\0\x02([^\0]*)\0", re.DOTALL)


async def marked_copy(
    index: Path, scratch: Path, monitor: Monitor, id_bytes: int, but_those_in: Sequence[str]
) -> Made:
    """`scratch` is a free name on the same disk.

    `but_those_in` are arguments of `git diff-index`: git is to look for itself at the entries that
    this lists.
    """
    draft = scratch / "index"

    def prepare() -> tuple[bytes, int, bool]:
        scratch.mkdir()
        os.link(index, draft)
        tokens = _MONITOR_EXTENSION.findall(draft.read_bytes()) or [b""]
        return tokens[-1], draft.stat().st_mtime_ns, may_be_split(index)

    # git distrusts an entry that is as new as the index, so the copy keeps its time.
    token, mtime_ns, needs_joining = await run_blocking(prepare)
    await run_blocking((scratch / "answer").write_bytes, await monitor.script(token))
    variables = {"GIT_INDEX_FILE": str(draft), "GIT_WORK_TREE": str(scratch)}
    hook = "-c", "core.fsmonitor=. ./answer #", "-c", "core.fsmonitorHookVersion=2"
    git = partial(program.git, index.parent, *hook, variables=variables)
    if needs_joining:
        await git("update-index", "--no-split-index")
    if but_those_in:
        listed = ("--cached", "--name-only", "-z", "--diff-filter=AMT")
        paths = await git("diff-index", *listed, *but_those_in, "--")
        await git("update-index", "--no-fsmonitor-valid", "-z", "--stdin", given=paths)
    listing = await git("ls-files", "-fz")

    def mark() -> bytes:
        paths = {line[2:] for line in listing.split(b"\0") if line.startswith(b"h")}
        return bytes(marked(draft.read_bytes(), paths, id_bytes))

    return Made(await run_blocking(mark), mtime_ns)
