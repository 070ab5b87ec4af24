"""The daemon's writable layer, beside the disk and fuse-overlayfs."""

import os
import subprocess
from contextlib import contextmanager
from functools import partial

from benchmarks import corpus
from benchmarks.build import TARGET, make, rebuild
from benchmarks.measure import Table, assert_same, fresh_product, grep, in_turn, scratch, timed
from benchmarks.remote_asset import URN, served


@contextmanager
def _layer_over(tree):
    with served(tree) as (casd, _), fresh_product() as product:
        options = "--remote", casd.remote, "--writable", "edits", "--overlay", "daemon"
        yield product.mount(URN, *options).path


@contextmanager
def _fuse_overlayfs():
    with scratch() as folder:
        for name in ("lower", "upper", "work", "top"):
            (folder / name).mkdir()
        options = "lowerdir=lower,upperdir=upper,workdir=work"
        subprocess.run(["fuse-overlayfs", "-o", options, "top"], cwd=folder, check=True)
        try:
            yield folder / "top"
        finally:
            subprocess.run(["fusermount3", "-u", folder / "top"], check=True)


def _race(table: Table, rounds: int, work: str, ours, peer_name: str, peer) -> None:
    """Each contender returns its seconds."""
    for number in range(rounds):
        one, other = in_turn(number, ours, peer)
        table.add(work, "s", one, peer_name, other)


def _warm_grep(table: Table, rounds: int, work: str, ours, disk) -> None:
    for _ in range(2):  # After a read, the kernel asks once more for the access time.
        assert grep(ours) == grep(disk)
    through, direct = (partial(timed, partial(grep, tree)) for tree in (ours, disk))
    _race(table, rounds, work, through, "the disk", direct)


def _untar(archive, top) -> float:
    (top / "new").mkdir()
    return timed(lambda: subprocess.run(["tar", "-xf", archive], cwd=top / "new", check=True))


def files(table: Table, rounds: int) -> None:
    tree = corpus.corpus()
    with scratch() as folder:
        archive, empty = folder / "corpus.tar", folder / "empty"
        subprocess.run(["tar", "-cf", archive, "."], cwd=tree, check=True)
        empty.mkdir()
        with _layer_over(tree) as top:
            _warm_grep(table, rounds, "warm `grep -r`, the tree", top, tree)
            _untar(archive, top)
            assert_same(tree, top / "new")
            _warm_grep(table, rounds, "warm `grep -r`, new files", top / "new", tree)

        def untar_in(overlay) -> float:
            with overlay() as top:
                return _untar(archive, top)

        ours, peer = (
            partial(untar_in, lambda: _layer_over(empty)),
            partial(untar_in, _fuse_overlayfs),
        )
        _race(table, rounds, "untar the corpus", ours, "fuse-overlayfs", peer)


def build(table: Table, rounds: int) -> None:
    with _layer_over(corpus.linux()) as top, scratch() as folder:
        local = folder / "linux"
        subprocess.run(["cp", "--archive", corpus.linux(), local], check=True)
        for tree in (top, local):
            make(tree, "defconfig", TARGET)
            rebuild(tree)
        os.sync()  # Or writing out the copy would slow whichever runs meanwhile.
        ours, peer = (partial(rebuild, tree) for tree in (top, local))
        _race(table, rounds, f"`make {TARGET}`, warm", ours, "local copy", peer)
