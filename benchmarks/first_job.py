"""From a URL to the end of a job, in `fsmount clone` and in `git clone --depth 1`.

The cache is empty, there is no profile, and the link is HTTP at 100 Mbit/s.
"""

import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks import corpus
from benchmarks.git import SHALLOW, packed_corpus
from benchmarks.measure import Table, fresh_product, in_turn, timed
from tests.support.environment import LOOPBACK
from tests.support.git import ENVIRONMENT, GitHttp, git
from tests.support.relay import Relay

BITS_PER_SECOND = 100e6


class Job(NamedTuple):
    """A shell command in a repository. Its output shows that both contenders did the same."""

    name: str
    served: Callable[[], Path]
    command: str
    round_trip: float = 0.02


def _linux() -> Path:
    return corpus.kept("git-linux", lambda to: packed_corpus(to, corpus.linux))


def _package(name: str) -> Path:
    tree = partial(corpus.source_package, name)
    return corpus.kept(f"git-{name}", lambda to: packed_corpus(to, tree))


_BUILD = "make -s -j2 defconfig kernel/fork.o >/dev/null && nm kernel/fork.o"
LINUX_BUILDS = (
    Job("Linux: `make -j2 defconfig kernel/fork.o`", _linux, _BUILD),
    Job("The same at 80 ms", _linux, _BUILD, 0.08),
)
LINUX_SEARCH = Job(
    "Linux: `rg --no-ignore`", _linux, "rg --no-ignore -lF spin_lock_irqsave . | sort"
)
SMALL = (
    Job(
        "SymPy: `import sympy`",
        partial(_package, "sympy"),
        "/usr/bin/python3 -Bc 'import sympy; print(sympy.__file__.rpartition(\"/work/\")[2])'",
    ),
    Job(
        "ExifTool: three test scripts",
        partial(_package, "libimage-exiftool-perl"),
        "for name in ExifTool Canon XMP; do perl -Ilib t/$name.t; done",
    ),
    Job(
        "git: `make -j2` of two libraries",
        partial(_package, "git"),
        "make -s -j2 xdiff/lib.a reftable/libreftable.a 2>/dev/null && nm xdiff/lib.a",
    ),
)


def run(job: Job, host: GitHttp, *, is_lazy: bool) -> tuple[float, int, int, bytes]:
    """Returns the seconds, the bytes and the requests until the job's end, and its output."""
    with Relay(host.port, job.round_trip, BITS_PER_SECOND) as relay, fresh_product() as product:
        url, tree = f"http://{LOOPBACK}:{relay.port}/corpus.git", product.home / "work"
        environment, before, output = ENVIRONMENT | product.environment, len(host.requests), []

        def work():
            if is_lazy:
                product.run("clone", url, tree)
            else:
                git("clone", "--depth=1", url, tree)
            shell = ["bash", "-eo", "pipefail", "-c", job.command]
            output.append(subprocess.check_output(shell, cwd=tree, env=environment))

        try:
            return timed(work), relay.bytes_received, len(host.requests) - before, output[0]
        finally:
            product.run("unmount", tree, check=False)


def _race(table: Table, rounds: int, *jobs: Job) -> None:
    for job in jobs:
        with GitHttp(job.served()) as host:
            contenders = [partial(run, job, host, is_lazy=each) for each in (True, False)]
            for number in range(rounds):
                (*ours, our_output), (*peer, peer_output) = in_turn(number, *contenders)
                assert our_output == peer_output != b""
                for unit, one, other in zip(("s", "bytes", "requests"), ours, peer, strict=True):
                    table.add(job.name, unit, one, SHALLOW, other)


def linux_build(table: Table, rounds: int) -> None:
    _race(table, rounds, *LINUX_BUILDS)


def linux_search(table: Table, rounds: int) -> None:
    _race(table, rounds, LINUX_SEARCH)


def small(table: Table, rounds: int) -> None:
    _race(table, rounds, *SMALL)


def every(table: Table, rounds: int) -> None:
    _race(table, rounds, *LINUX_BUILDS, *SMALL, LINUX_SEARCH)
