"""`fsmount clone` beside `git clone --depth 1`, over HTTP at 20 ms and 100 Mbit/s."""

import json
import os
import subprocess
import time
from functools import partial
from statistics import median

from benchmarks import corpus
from benchmarks.first_job import BITS_PER_SECOND
from benchmarks.git import SHALLOW, packed_corpus
from benchmarks.measure import Table, fresh_product, in_turn, timed
from tests.support.environment import LOOPBACK, wait_until
from tests.support.git import ENVIRONMENT, GitHttp, git
from tests.support.relay import Relay

_LATER_RUNS = 9
_ROWS = (
    ("from the URL to a clean `git status`", "s"),
    ("then edit, diff and commit one file", "s"),
    ("from the URL to that commit", "s"),
    ("a later `git status`", "s"),
    ("a later `git diff HEAD`", "s"),
    ("a later edit, diff and commit", "s"),
    ("transferred for all that", "bytes"),
    ("asked for all that", "requests"),
)


def _has_history(product, tree):
    return json.loads(product.run("status", "--json", tree).stdout)["history"] == "complete"


def _work(host, *, is_lazy):
    """Returns a figure for each of `_ROWS`."""
    before = len(host.requests)
    with Relay(host.port, 0.02, BITS_PER_SECOND) as relay, fresh_product() as product:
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
            jobs = status, diff, commit
            later = [median(timed(each) for _ in range(_LATER_RUNS)) for each in jobs]
            totals = relay.bytes_received, len(host.requests) - before
            return first, committing, first + committing, *later, *totals
        finally:
            product.run("unmount", tree, check=False)


def _compare(table, rounds, served):
    with GitHttp(served) as host:
        contenders = [partial(_work, host, is_lazy=each) for each in (True, False)]
        for number in range(rounds):
            ours, peer = in_turn(number, *contenders)
            for (work, unit), one, other in zip(_ROWS, ours, peer, strict=True):
                table.add(work, unit, one, SHALLOW, other)


def linux(table: Table, rounds: int) -> None:
    _compare(table, rounds, corpus.kept("git-linux", lambda to: packed_corpus(to, corpus.linux)))


def small(table: Table, rounds: int) -> None:
    _compare(table, rounds, corpus.kept("git", packed_corpus))
