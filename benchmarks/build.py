"""Building one kernel object in a writable mount of all Linux, beside a local copy."""

import subprocess

from benchmarks import corpus
from benchmarks.measure import Table, fresh_product, scratch, timed
from benchmarks.remote_asset import URN, served

TARGET = "kernel/fork.o"


def make(tree, *targets):
    subprocess.run(["make", "--silent", *targets], cwd=tree, check=True, stdout=subprocess.DEVNULL)


def rebuild(tree) -> float:
    (tree / TARGET).unlink()
    return timed(lambda: make(tree, TARGET))


def _bytes_read(tree) -> int:
    """Of the source files whose access time the build has moved."""
    statuses = (
        path.lstat() for path in tree.rglob("*") if path.is_file() and not path.is_symlink()
    )
    return sum(status.st_size for status in statuses if status.st_mtime == 1 < status.st_atime)


def kernel_object(table: Table, rounds: int) -> None:
    with served(corpus.linux()) as (casd, _), fresh_product() as product, scratch() as folder:
        local = folder / "linux"
        subprocess.run(["cp", "--archive", corpus.linux(), local], check=True)
        subprocess.run(
            ["find", local, "-type", "f", "-exec", "touch", "-d@1", "{}", "+"], check=True
        )
        mounted = product.mount(URN, "--remote", casd.remote, "--writable", "edits")
        first = [
            timed(lambda t=tree: make(t, "defconfig", TARGET)) for tree in (mounted.path, local)
        ]
        work = f"`make defconfig {TARGET}`, cold"
        table.add(work, "s", first[0], "local copy", first[1])
        fetched = mounted.status()["bytes_fetched"]
        table.add(
            "fetched for that", "bytes", fetched, "the files that it reads", _bytes_read(local)
        )
        for _ in range(rounds):
            table.add(
                f"`make {TARGET}`, warm", "s", rebuild(mounted.path), "local copy", rebuild(local)
            )
