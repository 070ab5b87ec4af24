"""The corpus as a repository behind `git http-backend`, beside a shallow clone."""

import subprocess

from benchmarks import corpus
from benchmarks.measure import Table, fresh_product, grep, scratch, timed
from tests.support.environment import LOOPBACK
from tests.support.git import GitHttp, Repository, git
from tests.support.relay import Relay

PEER = "git clone --depth 1"


def packed_corpus(folder):
    repository = Repository(folder / "corpus.git")
    repository.commit(corpus.corpus())
    repository.git("repack", "-adq", "--write-bitmap-index")


def _measure(host, work):
    """Seconds and bytes for `work`, which is given the URL."""
    with Relay(host.port, 0.02) as relay:
        url = f"http://{LOOPBACK}:{relay.port}/corpus.git"
        return timed(lambda: work(url)), relay.bytes_received


def _mounted(host, work):
    with fresh_product() as product:
        mount_point = product.new_mount_point()

        def mount_and_work(url):
            product.run("mount", url, mount_point)
            work(mount_point)

        try:
            return _measure(host, mount_and_work)
        finally:
            product.run("unmount", mount_point, check=False)


def speed(table: Table, rounds: int) -> None:
    expected = grep(corpus.corpus())

    def scan(tree):
        assert [path for path in grep(tree) if not path.startswith(b"./.git/")] == expected

    def read_one_and_find(tree):
        (tree / corpus.ONE_FILE).read_bytes()
        subprocess.run(["find", tree], stdout=subprocess.DEVNULL, check=True)

    with GitHttp(corpus.kept("git", packed_corpus)) as host:
        for _ in range(rounds):
            with scratch() as folder:
                clone, size = _measure(
                    host, lambda url, to=folder: git("clone", "--depth=1", url, to)
                )
                local_scan = timed(lambda tree=folder: scan(tree))
            one, _ = _mounted(host, lambda tree: (tree / corpus.ONE_FILE).read_bytes())
            _, moved = _mounted(host, read_one_and_find)
            cold, _ = _mounted(host, scan)
            table.add("mount and read one file, 20 ms", "s", one, PEER, clone)
            table.add("transferred for that and a `find`", "bytes", moved, PEER, size)
            table.add(
                "mount and cold `grep -r`, 20 ms", "s", cold, "clone and grep", clone + local_scan
            )
