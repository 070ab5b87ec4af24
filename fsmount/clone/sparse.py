"""Gives git the `stat` of clean files when it is about to apply a sparse checkout.

Before git removes a file that the patterns leave out, it drops the monitor's word for that file,
and compares `lstat` with the index. There we have left zeros, as a size takes a fetch. Since
`lstat` fetches the files anyway, they are fetched first, and git reads an index with their sizes.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from cas.errors import CasError, NotFoundError
from cas.sources.git import program
from cas.util.tasks import run_all
from cas.util.threads import entered_blocking, run_blocking
from fsmount.clone.index_entries import STAT, entries_of, may_be_split, put_stat
from fsmount.clone.layer import CloneLayer
from fsmount.clone.objects import Blobs
from fsmount.clone.operations import Made
from fsmount.clone.state import Repository
from fsmount.edits.attributes import LayerAttributes
from fsmount.edits.inodes import Inode
from fsmount.edits.lower import path_in_tree

_FILES_AT_ONCE = 2048
_NO_TIMES = bytes(16)
_MAY_APPLY_PATTERNS = ("checkout", "read-tree", "reset", "switch")


async def applies_patterns(
    command: Sequence[str], layer: CloneLayer, repository: Repository
) -> bool:
    name, *arguments = command or [""]
    if name == "sparse-checkout":
        return arguments[:1] in (["init"], ["set"], ["add"], ["reapply"])
    if name not in _MAY_APPLY_PATTERNS:
        return False
    async with layer.visiting(os.fsencode(repository.git_place) + b"/info/sparse-checkout") as file:
        return file is not None


async def with_stat(index: Path, layer: CloneLayer, top: Inode, blobs: Blobs) -> Made | None:
    """`top` is the work tree. Returns None if the index lacks nothing."""
    assert top.lower
    cloned_at, id_bytes = path_in_tree(top.lower), len(blobs.commit) // 2
    attributes = LayerAttributes(layer.upper, layer.inodes, is_recording=False)

    def without_times(data: bytes) -> list[tuple[int, bytes]]:
        return [each for each in entries_of(data, id_bytes) if data.startswith(_NO_TIMES, each[0])]

    try:
        data, mtime_ns = await _whole(index)
        lacking = await run_blocking(without_times, data)
    except CasError:  # It is damaged. git says so itself, and better than EIO would.
        return None
    if not lacking:
        return None
    items, result = await blobs.read_items(), bytearray(data)
    cloned = await run_blocking(lambda: {item.path: item for item in items if item.is_blob})

    async def fill(at: int, path: bytes) -> None:
        item = cloned.get(path)
        if not item or not data.startswith(bytes.fromhex(item.id), at + STAT.size):
            return
        async with layer.visiting(top.place + b"/" + path) as inode:
            if inode and inode.lower and path_in_tree(inode.lower) == cloned_at + b"/" + path:
                with suppress(NotFoundError):  # git then says that it has left the file.
                    await layer.lower.resolve(inode.lower)
                    if inode.upper is None:
                        shown = attributes.of(inode)
                        times = shown.st_ctime_ns, shown.st_mtime_ns
                        owner = shown.st_uid, shown.st_gid
                        put_stat(result, at, times, shown.st_ino, owner, shown.st_size)

    await run_all((partial(fill, *each) for each in lacking), _FILES_AT_ONCE)
    # git distrusts an entry that is as new as the index, so the copy keeps its time.
    return Made(bytes(result), mtime_ns)


async def _whole(index: Path) -> tuple[bytes, int]:
    """Returns an index that has every entry, as a split one has only the latest, and its time."""

    def read() -> tuple[bytes, int, bool]:
        with index.open("rb") as file:
            data, mtime_ns = file.read(), os.fstat(file.fileno()).st_mtime_ns
        return data, mtime_ns, may_be_split(index)

    data, mtime_ns, needs_joining = await run_blocking(read)
    if needs_joining:
        async with entered_blocking(_copy_of(data)) as draft:
            variables = {
                "GIT_INDEX_FILE": str(draft),
                "GIT_WORK_TREE": str(draft.with_name("tree")),
            }
            await program.git(index.parent, "update-index", "--no-split-index", variables=variables)
            data = await run_blocking(draft.read_bytes)
    return data, mtime_ns


@contextmanager
def _copy_of(index: bytes) -> Iterator[Path]:
    """Yields a file that has it, beside an empty work tree."""
    with TemporaryDirectory() as folder:
        Path(folder, "tree").mkdir()
        Path(folder, "index").write_bytes(index)
        yield Path(folder, "index")
