"""`fsmount serve` beside buildbox-casd, under the same mounts, and its memory while it fetches."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

from benchmarks import corpus, remote_asset
from benchmarks.measure import Peak, Table, fresh_product, grep, in_turn, timed
from tests.support.environment import LOOPBACK, anonymous_memory
from tests.support.model import MIB, noise
from tests.support.served import Served
from tests.support.web import WebServer

FETCHES, FETCH_MEBIBYTES = 8, 256


def _cold_scans(port, count, expected):
    """Seconds until every mount, each with an empty cache of its own, has been read."""

    def scan(mount):
        mount.mount(port)
        assert grep(mount.path) == expected

    with ExitStack() as exits, ThreadPoolExecutor(count) as threads:
        mounts = [remote_asset.Fsmount(exits) for _ in range(count)]
        return timed(lambda: list(threads.map(scan, mounts)))


def _compare(table, rounds, count, work):
    tree = corpus.corpus()
    expected = grep(tree)
    with (
        remote_asset.served(tree) as (casd, _),
        fresh_product() as product,
        Served(product) as ours,
    ):
        ours.push(tree, remote_asset.URN)
        both = [partial(_cold_scans, each.port, count, expected) for each in (ours, casd)]
        for number in range(rounds):
            seconds, peer = in_turn(number, *both)
            table.add(work, "s", seconds, "buildbox-casd", peer)


def speed(table: Table, rounds: int) -> None:
    _compare(table, rounds, 1, "serving the corpus to one cold mount")


def crowd(table: Table, rounds: int) -> None:
    _compare(table, rounds, 16, "serving the corpus to 16 cold mounts at once")


class _LargeFiles(WebServer):
    def answer(self, exchange):
        exchange.send_response(200)
        exchange.send_header("Content-Length", FETCH_MEBIBYTES * MIB)
        exchange.end_headers()
        exchange.wfile.writelines([noise(MIB, exchange.path)] * FETCH_MEBIBYTES)


def memory(table: Table, _rounds: int) -> None:
    with (
        _LargeFiles() as origin,
        fresh_product() as product,
        Served(product, "--allow-origin", LOOPBACK) as served,
        Peak(partial(anonymous_memory, served.process.pid)) as peak,
    ):
        calls = {
            path: served.fetch("Blob", origin.url + path, how="future", deadline=600)
            for path in (f"/{number}" for number in range(FETCHES))
        }
        for path, call in calls.items():
            expected = hashlib.sha256(noise(MIB, path) * FETCH_MEBIBYTES).hexdigest()
            assert call.result().digest.hash == expected
    work = f"peak anonymous memory, {FETCHES} fetches of {FETCH_MEBIBYTES} MiB at once"
    table.add(work, "bytes", peak.value, "their size", FETCHES * FETCH_MEBIBYTES * MIB)
