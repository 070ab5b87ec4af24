"""Reads refs, and adds many at once as `git clone` does, where no other git is at work."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from cas.errors import CasError
from cas.sources.git.program import git
from cas.util.threads import run_blocking


async def read(directory: Path, *prefixes: str) -> dict[str, str]:
    """Returns the id of each ref whose name starts with one of `prefixes`."""
    pattern = "--format=%(refname) %(objectname)"
    output = os.fsdecode(await git(directory, "for-each-ref", pattern, *prefixes))
    return dict(line.split(" ") for line in output.split("\n") if line)


async def add(directory: Path, refs: Mapping[str, str], present: Mapping[str, str]) -> None:
    """Adds those that clash with none in `present`: what the user has made or fetched is newer."""
    new = await run_blocking(_without_clashes, refs, present)
    if await run_blocking((directory / "reftable").exists):
        lines = "".join(f"create {name} {value}\n" for name, value in new.items())
        await git(directory, "update-ref", "--stdin", given=os.fsencode(lines))
    elif new:
        # git has no command for this that does not first write a file or two for each ref.
        await run_blocking(_pack, directory / "packed-refs", new)
        with suppress(CasError):  # It adds what each tag points at, which only saves time later.
            await git(directory, "pack-refs", "--no-prune")


def _without_clashes(refs: Mapping[str, str], present: Mapping[str, str]) -> dict[str, str]:
    """No ref may be named like a folder of another."""
    names, new = set(present), {}
    folders = {folder for name in present for folder in _folders_of(name)}
    for name, value in sorted(refs.items()):
        if name not in names and name not in folders and names.isdisjoint(_folders_of(name)):
            names.add(name)
            new[name] = value
    return new


def _folders_of(name: str) -> list[str]:
    return [name[:at] for at, character in enumerate(name) if character == "/"]


def _pack(path: Path, new: Mapping[str, str]) -> None:
    refs = {os.fsencode(name): value.encode() for name, value in new.items()}
    with suppress(FileNotFoundError):
        lines = (line for line in path.read_bytes().splitlines() if line[:1] not in b"#^")
        refs |= {name: value for value, name in (line.split(b" ", 1) for line in lines)}
    path.write_bytes(b"".join(b"%b %b\n" % (refs[name], name) for name in sorted(refs)))
