"""Building one kernel object in a writable mount of all Linux, beside a local copy."""

import os
import subprocess
from contextlib import contextmanager
from functools import partial

from benchmarks import corpus
from benchmarks.measure import Table, fresh_product, in_turn, scratch, timed
from benchmarks.remote_asset import ROUND_TRIP, URN, served
from tests.support.environment import LOOPBACK
from tests.support.relay import Relay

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


def _cold(tree) -> float:
    return timed(lambda: make(tree, "defconfig", TARGET))


@contextmanager
def _local_copy():
    with scratch() as folder:
        local = folder / "linux"
        subprocess.run(["cp", "--archive", corpus.linux(), local], check=True)
        subprocess.run(
            ["find", local, "-type", "f", "-exec", "touch", "-d@1", "{}", "+"], check=True
        )
        os.sync()
        yield local


@contextmanager
def _mounted(casd, *options):
    """With an empty cache."""
    with fresh_product() as product, Relay(casd.port, ROUND_TRIP) as relay:
        remote = f"grpc://{LOOPBACK}:{relay.port}"
        yield product.mount(URN, "--remote", remote, "--writable", "edits", *options)


def kernel_object(table: Table, rounds: int) -> None:
    with served(corpus.linux()) as (casd, _), scratch() as folder, _local_copy() as local:
        profile = folder / "build.profile"
        with _mounted(casd, "--record", profile) as mounted:
            _cold(mounted.path)
        _cold(local)
        needed = _bytes_read(local)

        def in_a_mount(*options):
            with _mounted(casd, *options) as mounted:
                return _cold(mounted.path), mounted.status()["bytes_fetched"]

        def on_disk():
            make(local, "mrproper")
            return _cold(local)

        for number in range(rounds):
            for how, options in ("without", ()), ("with", ("--profile", profile)):
                (ours, fetched), peer = in_turn(number, partial(in_a_mount, *options), on_disk)
                work = f"cold `make defconfig {TARGET}`, {how} a profile, 20 ms"
                table.add(work, "s", ours, "local copy", peer)
                work = f"fetched for that, {how} a profile"
                table.add(work, "bytes", fetched, "the files that it reads", needed)
        with _mounted(casd, "--profile", profile) as mounted:
            _cold(mounted.path)
            for number in range(rounds):
                pair = in_turn(number, partial(rebuild, mounted.path), partial(rebuild, local))
                table.add(f"`make {TARGET}`, warm", "s", pair[0], "local copy", pair[1])
