"""The daemon's writable layer, beside the disk and fuse-overlayfs."""

import subprocess
from contextlib import contextmanager

from benchmarks import corpus
from benchmarks.build import TARGET, make, rebuild
from benchmarks.measure import Table, assert_same, fresh_product, grep, scratch, timed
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


def _warm_grep(table: Table, rounds: int, work: str, ours, disk) -> None:
    for _ in range(2):  # After a read, the kernel asks once more for the access time.
        assert grep(ours) == grep(disk)
    for _ in range(rounds):
        table.add(work, "s", timed(lambda: grep(ours)), "the disk", timed(lambda: grep(disk)))


def _untar(archive, top) -> float:
    (top / "new").mkdir()
    return timed(lambda: subprocess.run(["tar", "-xf", archive], cwd=top / "new", check=True))


def files(table: Table, rounds: int, tree) -> None:
    with _layer_over(tree) as top:
        _warm_grep(table, rounds, "warm `grep -r`, the tree", top, tree)
    with scratch() as folder:
        archive = folder / "corpus.tar"
        subprocess.run(["tar", "-cf", archive, "."], cwd=tree, check=True)
        (folder / "empty").mkdir()
        for number in range(rounds):
            with _fuse_overlayfs() as top:
                peer = _untar(archive, top)
            with _layer_over(folder / "empty") as top:
                table.add("untar the corpus", "s", _untar(archive, top), "fuse-overlayfs", peer)
                if number == 0:
                    assert_same(tree, top / "new")
                    _warm_grep(table, rounds, "warm `grep -r`, new files", top / "new", tree)


def speed(table: Table, rounds: int) -> None:
    files(table, rounds, corpus.corpus())
    with _layer_over(corpus.linux()) as top, scratch() as folder:
        local = folder / "linux"
        subprocess.run(["cp", "--archive", corpus.linux(), local], check=True)
        for tree in (top, local):
            make(tree, "defconfig", TARGET)
        for _ in range(rounds):
            table.add(f"`make {TARGET}`, warm", "s", rebuild(top), "local copy", rebuild(local))
