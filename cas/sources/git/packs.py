"""Keeps a clone in the cache quick, although each fetch leaves a pack and an end of history."""

import os
from itertools import accumulate
from pathlib import Path

from cas.sources.git.bare import BareRepository
from cas.util.durable import write_whole
from cas.util.threads import run_blocking

MOST_PACKS = 12


async def merge_if_many(clone: BareRepository) -> None:
    """Drops no object, as a mount may show any earlier commit. The caller holds the lock."""
    folder = clone.path / "objects/pack"
    if not (small := await run_blocking(_packs_to_merge, folder)):
        return
    names = b"".join(os.fsencode(pack.name) + b"\n" for pack in small)
    done = await clone.run("pack-objects", "-q", "--stdin-packs", str(folder / "pack"), given=names)
    if done.status or not done.output:  # git 2.31 cannot, and works on with many packs.
        return
    merged = [folder / f"pack-{name}.pack" for name in done.output.decode().split()]
    await run_blocking(_replace, small, merged)
    reached = await clone.run("rev-list", "--all")
    if not reached.status:
        await run_blocking(_keep_ends, clone.path / "shallow", set(reached.output.split()))


def _packs_to_merge(folder: Path) -> list[Path]:
    """A pack that outweighs all smaller ones stays, so that a byte is copied only a few times."""
    packs = sorted((pack.stat().st_size, pack) for pack in folder.glob("pack-*.pack"))
    if len(packs) <= MOST_PACKS:
        return []
    totals = list(accumulate(size for size, _ in packs))
    while len(packs) > MOST_PACKS // 2 and packs[-1][0] > totals[len(packs) - 2]:
        packs.pop()
    return [pack for _, pack in packs]


def _replace(old: list[Path], merged: list[Path]) -> None:
    if any(pack.with_suffix(".promisor").exists() for pack in old):
        for pack in merged:
            pack.with_suffix(".promisor").touch()
    for pack in set(old).difference(merged):
        for suffix in (".idx", ".pack", ".rev", ".promisor"):  # git finds a pack by its index.
            pack.with_suffix(suffix).unlink(missing_ok=True)


def _keep_ends(shallow: Path, reached: set[bytes]) -> None:
    """Each is named in every request, and only those that a ref leads to matter."""
    if shallow.exists() and (ends := reached.intersection(shallow.read_bytes().split())):
        write_whole(shallow, b"".join(each + b"\n" for each in sorted(ends)))
