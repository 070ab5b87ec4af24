"""`fsmount clone` beside `git clone --depth 1`, behind `git http-backend` at a 20 ms round trip."""

import os
import subprocess
import time
from statistics import median

from benchmarks import corpus
from benchmarks.git import SHALLOW, packed_corpus
from benchmarks.measure import Table, fresh_product, timed
from tests.support.environment import LOOPBACK
from tests.support.git import ENVIRONMENT, GitHttp, git
from tests.support.relay import Relay

_LATER_RUNS = 9


def _work(host, clone):
    """Seconds to a clean status, for a commit and for a later status, and the bytes for all."""
    with Relay(host.port, 0.02) as relay, fresh_product() as product:
        tree, environment = product.home / "work", ENVIRONMENT | product.environment

        def run(*arguments):
            return subprocess.check_output(["git", *arguments], cwd=tree, env=environment)

        def status():
            assert run("status", "--porcelain") == b""

        def commit():
            with open(tree / corpus.ONE_FILE, "a") as file:
                file.write("/* An edit. */\n")
            assert b"+/* An edit. */" in run("diff")
            run("commit", "--all", "--message", "An edit")

        try:
            url = f"http://{LOOPBACK}:{relay.port}/corpus.git"
            first = timed(lambda: (clone(product, url, tree), status()))
            committing = timed(commit)
            time.sleep(1)  # Until then git does not trust the times in a new index.
            os.sync()
            later = median(timed(status) for _ in range(_LATER_RUNS))
            return first, committing, later, relay.bytes_received
        finally:
            product.run("unmount", tree, check=False)


def _compare(table, rounds, served):
    rows = (
        ("from the URL to a clean `git status`, 20 ms", "s"),
        ("then edit, diff and commit one file", "s"),
        ("a later `git status`", "s"),
        ("transferred for all that", "bytes"),
    )
    with GitHttp(served) as host:
        for _ in range(rounds):
            peer = _work(host, lambda _, url, tree: git("clone", "--depth=1", url, tree))
            ours = _work(host, lambda product, url, tree: product.run("clone", url, tree))
            for (work, unit), one, other in zip(rows, ours, peer, strict=True):
                table.add(work, unit, one, SHALLOW, other)


def linux(table: Table, rounds: int) -> None:
    _compare(table, rounds, corpus.kept("git-linux", lambda to: packed_corpus(to, corpus.linux)))


def small(table: Table, rounds: int) -> None:
    _compare(table, rounds, corpus.kept("git", packed_corpus))
