"""`fsmount clone` beside `git clone --depth 1`, behind `git http-backend` at a 20 ms round trip."""

import json
import os
import subprocess
import time
from functools import partial
from statistics import median

from benchmarks import corpus
from benchmarks.git import SHALLOW, packed_corpus
from benchmarks.measure import Table, fresh_product, in_turn, timed
from tests.support.environment import LOOPBACK, wait_until
from tests.support.git import ENVIRONMENT, GitHttp, git
from tests.support.relay import Relay

_LATER_RUNS = 9


def _has_history(product, tree):
    return json.loads(product.run("status", "--json", tree).stdout)["history"] == "complete"


def _work(host, *, is_lazy):
    """Seconds to a clean status, for a commit, a later status and diff, and the bytes."""
    with Relay(host.port, 0.02) as relay, fresh_product() as product:
        tree, environment = product.home / "work", ENVIRONMENT | product.environment

        def run(*arguments):
            return subprocess.check_output(["git", *arguments], cwd=tree, env=environment)

        def clone():
            url = f"http://{LOOPBACK}:{relay.port}/corpus.git"
            if is_lazy:
                product.run("clone", url, tree)
            else:
                git("clone", "--depth=1", url, tree)

        def status():
            assert run("status", "--porcelain") == b""

        def diff():
            assert run("diff", "HEAD") == b""

        def commit():
            with open(tree / corpus.ONE_FILE, "a") as file:
                file.write("/* An edit. */\n")
            assert b"+/* An edit. */" in run("diff")
            run("commit", "--all", "--message", "An edit")

        try:
            first = timed(lambda: (clone(), status()))
            committing = timed(commit)
            if is_lazy:  # Its bytes count too.
                wait_until(lambda: _has_history(product, tree), "the history")
            time.sleep(1)  # Until then git does not trust the times in a new index.
            os.sync()
            later = [median(timed(each) for _ in range(_LATER_RUNS)) for each in (status, diff)]
            return first, committing, *later, relay.bytes_received
        finally:
            product.run("unmount", tree, check=False)


def _compare(table, rounds, served):
    rows = (
        ("from the URL to a clean `git status`, 20 ms", "s"),
        ("then edit, diff and commit one file", "s"),
        ("a later `git status`", "s"),
        ("a later `git diff HEAD`", "s"),
        ("transferred for all that", "bytes"),
    )
    with GitHttp(served) as host:
        contenders = [partial(_work, host, is_lazy=each) for each in (True, False)]
        for number in range(rounds):
            ours, peer = in_turn(number, *contenders)
            for (work, unit), one, other in zip(rows, ours, peer, strict=True):
                table.add(work, unit, one, SHALLOW, other)


def linux(table: Table, rounds: int) -> None:
    _compare(table, rounds, corpus.kept("git-linux", lambda to: packed_corpus(to, corpus.linux)))


def small(table: Table, rounds: int) -> None:
    _compare(table, rounds, corpus.kept("git", packed_corpus))
