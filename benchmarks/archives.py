"""The corpus as an archive, beside ratarmount; and all of Linux from Debian's tarball."""

import os
import subprocess
from contextlib import contextmanager
from functools import partial

from benchmarks import corpus
from benchmarks.measure import (
    Peak,
    Table,
    assert_same,
    fresh_product,
    grep,
    in_turn,
    scratch,
    timed,
)
from tests.support.environment import (
    LOOPBACK,
    anonymous_memory,
    children_of,
    peer_program,
    wait_until,
)
from tests.support.file_server import FileServer
from tests.support.relay import Relay


def _pack(folder):
    for command in (
        ["tar", "-czf", folder / "corpus.tar.gz"],
        ["zip", "-qry", folder / "corpus.zip"],
    ):
        subprocess.run([*command, "."], cwd=corpus.corpus(), check=True)


@contextmanager
def _fsmount():
    with fresh_product() as product:
        mount_point = product.new_mount_point()
        try:
            yield mount_point, lambda source: product.run("mount", source, mount_point)
        finally:
            product.run("unmount", mount_point, check=False)


@contextmanager
def _ratarmount():
    processes = []
    with scratch() as home:
        mount_point = home / "mount"
        mount_point.mkdir()

        def mount(source):
            command = [peer_program("ratarmount", "bin/ratarmount"), "--foreground"]
            command += ["--index-file", home / "index.sqlite", source, mount_point]
            env = os.environ | {"HOME": str(home), "PYTHONWARNINGS": "ignore"}
            processes.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, env=env))
            is_over = lambda: os.path.ismount(mount_point) or processes[0].poll() is not None  # noqa: E731
            wait_until(is_over, "ratarmount", seconds=300)

        try:
            yield mount_point, mount
        finally:
            for process in processes:
                subprocess.run(["fusermount3", "-u", mount_point], check=False)
                process.terminate()
                process.wait()


def _mount_and_scan(contender, source, expected):
    with contender() as (mount_point, mount):
        found = []
        times = timed(partial(mount, source)), timed(lambda: found.extend(grep(mount_point)))
        assert found == expected
        return times


def speed(table: Table, rounds: int) -> None:
    folder, expected = corpus.kept("archives", _pack), grep(corpus.corpus())
    with FileServer() as server, Relay(server.port, 0.02) as relay:
        sources = {f"local {name}": folder / f"corpus.{name}" for name in ("tar.gz", "zip")}
        for name in ("tar.gz", "zip"):
            server.add(f"corpus.{name}", (folder / f"corpus.{name}").read_bytes())
            sources[f"{name} at 20 ms"] = f"http://{LOOPBACK}:{relay.port}/corpus.{name}"
        for number in range(rounds):
            for label, source in sources.items():
                run = partial(_mount_and_scan, source=source, expected=expected)
                ours, theirs = in_turn(number, partial(run, _fsmount), partial(run, _ratarmount))
                for work, own, other in zip(
                    ("first mount", "`grep -r`"), ours, theirs, strict=True
                ):
                    table.add(f"{work}, {label}", "s", own, "ratarmount", other)


def linux(table: Table, _rounds: int) -> None:
    tree = corpus.linux()
    with fresh_product() as product:
        mount_point = product.new_mount_point()
        with product.popen("mount", "--foreground", corpus.TARBALL, mount_point) as daemon:
            [pid] = wait_until(lambda: children_of(daemon.pid), "the keeper's daemon")
            with Peak(partial(anonymous_memory, pid)) as memory:
                first = timed(lambda: wait_until(lambda: os.path.ismount(mount_point), "it", 600))
                assert_same(tree, mount_point / "linux-source-6.1")
            daemon.terminate()
        again = timed(lambda: product.run("mount", corpus.TARBALL, mount_point))
        product.run("unmount", mount_point)
    with scratch() as folder:
        unpack = timed(
            lambda: subprocess.run(["tar", "-xf", corpus.TARBALL], cwd=folder, check=True)
        )
    table.add("first mount of linux-source-6.1.tar.xz", "s", first, "tar -x", unpack)
    table.add("mounting it again", "s", again, "tar -x", unpack)
    work = "peak anonymous memory, first mount and `diff -r`"
    table.add(work, "bytes", memory.value, "the tree", corpus.size_of(tree))
