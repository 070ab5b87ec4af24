"""The corpus as a repository behind `git http-backend`, beside git's best clone for each job."""

import os
import random
import subprocess
from functools import partial

from benchmarks import corpus
from benchmarks.measure import Table, fresh_product, grep, in_turn, scratch, timed
from tests.support.environment import LOOPBACK
from tests.support.git import GitHttp, Repository, git
from tests.support.relay import Relay

SHALLOW, SPARSE = "git clone --depth 1", "a partial, shallow and sparse clone"
PARTIAL = "a partial clone and `git cat-file`"
SCATTERED_FILES = 100


def packed_corpus(folder, tree=corpus.corpus):
    repository = Repository(folder / "corpus.git")
    repository.git("config", "gc.auto", "0")  # It would make a second pack beside ours.
    repository.commit(tree())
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


def _cloned(host, clone, work):
    with scratch() as folder:
        return _measure(host, lambda url: (clone(url, folder / "tree"), work(folder / "tree")))


def _shallow(url, folder):
    """With the repository beside the work tree, so that `grep` need not read the pack."""
    git("clone", "--depth=1", f"--separate-git-dir={folder.with_name('git')}", url, folder)


def _sparse(url, folder):
    """A work tree of the one file. `--sparse` would first fetch the files at the top."""
    git("clone", "--depth=1", "--filter=blob:none", "--no-checkout", url, folder)
    git("-C", folder, "sparse-checkout", "set", "--no-cone", f"/{corpus.ONE_FILE}")
    git("-C", folder, "checkout")


def _bare_partial(url, folder):
    quiet = "--config=maintenance.auto=false"  # Or it starts a process after each file.
    git("clone", "--bare", "--depth=1", "--filter=blob:none", quiet, url, folder)


def _scattered():
    """The content of some files, by path."""
    tree = corpus.corpus()
    files = sorted(path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
    chosen = random.Random(0).sample(files, SCATTERED_FILES)
    return {path.relative_to(tree): path.read_bytes() for path in chosen}


def speed(table: Table, rounds: int) -> None:
    expected = grep(corpus.corpus())
    content = (corpus.corpus() / corpus.ONE_FILE).read_bytes()

    def scan(tree):
        assert grep(tree) == expected

    def read_one(tree):
        assert (tree / corpus.ONE_FILE).read_bytes() == content

    scattered = _scattered()

    def read_scattered(tree):
        """One after another, as by a program that learns from each which it needs next."""
        if os.path.ismount(tree):
            assert all((tree / path).read_bytes() == data for path, data in scattered.items())
        else:
            names = "".join(f"HEAD:{path}\n" for path in scattered).encode()
            output = git("-C", tree, "cat-file", "--batch", given=names)
            assert all(data in output for data in scattered.values())

    def read_one_and_find(tree):
        read_one(tree)
        subprocess.run(["find", tree], stdout=subprocess.DEVNULL, check=True)

    with GitHttp(corpus.kept("git", packed_corpus)) as host:

        def race(number, clone, work):
            ours, theirs = partial(_mounted, host, work), partial(_cloned, host, clone, work)
            return zip(*in_turn(number, ours, theirs), strict=True)

        for number in range(rounds):
            (ours, theirs), (_, sparse_bytes) = race(number, _sparse, read_one)
            table.add("mount and read one file, 20 ms", "s", ours, SPARSE, theirs)
            _, moved = _mounted(host, read_one_and_find)
            table.add("transferred for that and a `find`", "bytes", moved, SPARSE, sparse_bytes)
            (ours, theirs), _ = race(number, _bare_partial, read_scattered)
            work = f"mount and read {SCATTERED_FILES} scattered files one by one, 20 ms"
            table.add(work, "s", ours, PARTIAL, theirs)
            (ours, theirs), _ = race(number, _shallow, scan)
            table.add("mount and cold `grep -r`, 20 ms", "s", ours, SHALLOW, theirs)
