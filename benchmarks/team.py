"""A CI job in `fsmount clone --remote`, on runners that start empty and share one server.

The origin is far, for the server as for the runners, and the server is near.
"""

import os
import subprocess
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from benchmarks.first_job import BITS_PER_SECOND, LINUX_BUILDS
from benchmarks.git import SHALLOW
from benchmarks.measure import Table, fresh_product, in_turn, timed
from tests.support.environment import LOOPBACK
from tests.support.git import ENVIRONMENT, GitHttp, git
from tests.support.relay import Relay
from tests.support.served import Served

_JOB = LINUX_BUILDS[0]
_ORIGIN_LINK = 0.08, BITS_PER_SECOND
_SERVER_LINK = 0.002, 1e9


class _Run(NamedTuple):
    """What one runner's job has cost. The origin's figures include what the server asked of it."""

    clone_seconds: float
    build_seconds: float
    origin_bytes: int
    origin_requests: int
    server_bytes: int
    output: bytes

    @property
    def seconds(self) -> float:
        return self.clone_seconds + self.build_seconds


def _run(host: GitHttp, origin: Relay, server: Relay, *, is_lazy: bool) -> _Run:
    def counts():
        return origin.bytes_received, len(host.requests), server.bytes_received

    def build():
        shell = ["bash", "-eo", "pipefail", "-c", _JOB.command]
        environment = ENVIRONMENT | product.environment
        output.append(subprocess.check_output(shell, cwd=tree, env=environment))

    with fresh_product() as product:
        url, tree = f"http://{LOOPBACK}:{origin.port}/corpus.git", product.home / "work"
        arguments, before, output = ("clone", "--depth=1", url, tree), counts(), []
        try:
            if is_lazy:
                remote = f"--remote=grpc://{LOOPBACK}:{server.port}"
                cloning = timed(partial(product.run, *arguments, remote, timeout=900))
            else:
                cloning = timed(partial(git, *arguments))
                os.sync()  # The build in a local copy does not pay for writing that copy out.
            building = timed(build)
            used = (now - then for now, then in zip(counts(), before, strict=True))
            return _Run(cloning, building, *used, output[0])
        finally:
            product.run("unmount", tree, check=False)


def _add(table: Table, runner: str, ours: _Run, peer: _Run) -> None:
    assert ours.output == peer.output != b""
    table.add(runner, "s", ours.seconds, "the build in a local copy", peer.build_seconds)
    table.add(runner, "s", ours.seconds, SHALLOW, peer.seconds)
    for work, unit, one, other in (
        ("from the origin", "bytes", ours.origin_bytes, peer.origin_bytes),
        ("to the origin", "requests", ours.origin_requests, peer.origin_requests),
        ("from the server", "bytes", ours.server_bytes, peer.origin_bytes),
    ):
        table.add(f"{runner}, {work}", unit, one, SHALLOW, other)


def runners(table: Table, rounds: int) -> None:
    """The first runner finds the server empty, and so is measured once."""
    with ExitStack() as stack:
        start = stack.enter_context
        host = start(GitHttp(_JOB.served()))
        served = start(Served(start(fresh_product()), "--allow-origin", LOOPBACK))
        links = start(Relay(host.port, *_ORIGIN_LINK)), start(Relay(served.port, *_SERVER_LINK))
        contenders = [partial(_run, host, *links, is_lazy=each) for each in (True, False)]
        first = contenders[0]()
        for number in range(rounds):
            ours, peer = in_turn(number, *contenders)
            _add(table, "A later runner", ours, peer)
        _add(table, "The first runner", first, peer)
