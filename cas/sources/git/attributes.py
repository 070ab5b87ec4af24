"""Asks git which files of a directory have `filter=lfs`."""

import os
from pathlib import Path
from typing import NamedTuple

from cas.errors import CasError
from cas.fetching.context import FetchContext
from cas.fetching.named_entry import NamedEntry
from cas.sources.git import program
from cas.sources.git.bare import BareRepository
from cas.util.threads import run_blocking

MAX_ATTRIBUTES_BYTES = 16 << 20


class AttributesFile(NamedTuple):
    """A .gitattributes, and the directory that it is in."""

    directory: bytes  # From the root, ending in a slash unless it is the root.
    blob: NamedEntry


async def names_in_lfs(
    files: tuple[AttributesFile, ...], directory: bytes, names: list[bytes], context: FetchContext
) -> frozenset[bytes]:
    """`files` are the .gitattributes in `directory` and above it."""
    texts = {each.directory: await each.blob.content(MAX_ATTRIBUTES_BYTES) for each in files}
    if not any(b"lfs" in text for text in texts.values()):
        return frozenset()
    async with context.scratch_folder() as folder:
        await run_blocking(write_work_tree, folder, texts)
        done = await program.try_git(
            folder / "empty.git",
            *("-c", "core.bare=false", "-c", f"core.attributesFile={os.devnull}"),
            *("check-attr", "-z", "--stdin", "filter"),
            given=b"".join(b"./%b%b\0" % (directory, name) for name in names),
            variables={"GIT_WORK_TREE": str(folder / "tree"), "GIT_ATTR_NOSYSTEM": "1"},
        )
    values = done.output.split(b"\0")[2::3]
    if done.status or len(values) != len(names):
        raise CasError(f"git check-attr failed: {done.said.strip()}")
    return frozenset(name for name, value in zip(names, values, strict=True) if value == b"lfs")


def write_work_tree(folder: Path, texts: dict[bytes, bytes]) -> None:
    BareRepository(folder / "empty.git").create("sha1")
    (folder / "tree").mkdir()
    for directory, text in texts.items():  # `parse_tree` has checked the names.
        path = folder / "tree"
        for name in os.fsdecode(directory).split("/"):  # With `parents`, it would recurse.
            (path := path / name).mkdir(exist_ok=True)
        (path / ".gitattributes").write_bytes(text)
