"""Keep: our mount beside arv-mount, both reading from `fsmount keep serve`."""

import os
import re
import shutil
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from benchmarks import corpus
from benchmarks.measure import (
    Peak,
    Table,
    assert_same,
    fresh_product,
    grep,
    in_turn,
    read_large,
    scratch,
    timed,
)
from tests.support import model
from tests.support.arvados import Arvados
from tests.support.environment import LOOPBACK, RefusingPort, anonymous_memory, disk_use
from tests.support.fake_keep import BlockServer, pack
from tests.support.keep_server import KeepServer
from tests.support.product import Mounted
from tests.support.relay import Relay

ROUND_TRIP = 0.02
PEER = "arv-mount"


@contextmanager
def _cluster(tls=True):
    """Yields the API server, and the settings that reach it and the blocks across the round trip.

    Arvados's clients insist on TLS for the API. Blocks come with it from a proxy, and usually
    without it inside a cluster.
    """
    with ExitStack() as exits:
        enter = exits.enter_context
        product = enter(fresh_product())
        (product.home / "key").write_text(os.urandom(16).hex())
        server = enter(KeepServer(product, "--signing-key", "key", tls=True))
        far = {"ARVADOS_API_HOST": f"{LOOPBACK}:{enter(Relay(server.port, ROUND_TRIP)).port}"}
        if not tls:
            blocks = enter(KeepServer(product, "--signing-key", "key"))
            server.environment["ARVADOS_KEEP_SERVICES"] = blocks.url
            relay = enter(Relay(blocks.port, ROUND_TRIP))
            far["ARVADOS_KEEP_SERVICES"] = f"http://{LOOPBACK}:{relay.port}"
        yield server, server.environment | far


@contextmanager
def _ours(name, environment):
    with fresh_product() as product:
        path = product.new_mount_point()
        try:
            yield lambda: (product.run("mount", f"keep:{name}", path, env=environment), path)[1]
        finally:
            product.run("unmount", path, check=False)


@contextmanager
def _theirs(name, environment):
    with scratch() as home, Arvados(home, environment) as peer:
        yield partial(peer.mount, "--collection", name)


def _cold_and_warm(contender, work, warm_runs):
    with contender as mount:
        paths = []
        cold = timed(lambda: (paths.append(mount()), work(*paths)))
        return [cold, *(timed(partial(work, *paths)) for _ in range(warm_runs))]


def _compare(table, rounds, tree, work, labels, tls=True):
    """The first label is for the cold run, and any other for a warm one."""
    with _cluster(tls) as (server, environment):
        name = server.put(tree)

        def run(kind):
            return _cold_and_warm(kind(name, environment), work, len(labels) - 1)

        for number in range(rounds):
            runs = in_turn(number, partial(run, _ours), partial(run, _theirs))
            for label, ours, theirs in zip(labels, *runs, strict=True):
                table.add(label, "s", ours, PEER, theirs)


def scan(table: Table, rounds: int) -> None:
    with scratch() as home:
        # Keep has no symlinks.
        shutil.copytree(corpus.corpus(), home / "tree", ignore=_links, copy_function=shutil.copy)
        expected = grep(home / "tree")

        def work(path):
            assert grep(path) == expected

        labels = ("mount and cold `grep -r`, 20 ms", "warm `grep -r`")
        _compare(table, rounds, home / "tree", work, labels)


def _links(folder, names):
    return [name for name in names if os.path.islink(os.path.join(folder, name))]


def large_file(table: Table, rounds: int) -> None:
    for scheme in ("HTTP", "HTTPS"):
        labels = [f"mount and cold read of 1 GiB by {scheme}, 20 ms"]
        _compare(table, rounds, corpus.large(), read_large, labels, tls=scheme == "HTTPS")


def million(table: Table, rounds: int) -> None:
    with _cluster() as (server, environment):
        data = model.noise(10**6 + 100)
        block = server.put_block(data)
        for directories in (1, 1000, 100_000):
            each = 10**6 // directories
            lines = (
                f"./dir-{number:06d} {block} "
                + " ".join(
                    f"{n}:100:file-{n:07d}.txt" for n in range(number * each, (number + 1) * each)
                )
                + "\n"
                for number in range(directories)
            )
            name = server.create("".join(lines))["portable_data_hash"]
            path = f"dir-{654321 // each:06d}/file-0654321.txt"
            work = f"a million files, {each:,} to a directory"
            for _ in range(rounds):
                seconds, memory = _first_file(name, environment, path, data[654321:][:100])
                table.add(f"mount and read one of {work}, 20 ms", "s", seconds, "the target", 3)
                table.add(f"peak resident memory, {work}", "bytes", memory, "the target", 400e6)


def _first_file(name, environment, path, expected):
    with fresh_product() as product:
        mount_point = product.new_mount_point()

        def work():
            product.run("mount", f"keep:{name}", mount_point, env=environment)
            assert (mount_point / path).read_bytes() == expected

        seconds = timed(work)
        status = Path(f"/proc/{Mounted(product, mount_point).pid}/status").read_text()
        product.run("unmount", mount_point)
        return seconds, int(re.search(r"VmHWM:\s+(\d+)", status)[1]) << 10


def bounds(table: Table, _rounds: int) -> None:
    """The corpus as a manifest in 64 MiB blocks, from three servers of which one is down."""
    tree = model.restricted(model.read_entry(corpus.corpus()), links=False)  # Keep has none.
    manifest, blocks = pack(tree, block_size=64 << 20)
    size = sum(map(len, blocks.values()))
    with ExitStack() as exits:
        enter = exits.enter_context
        home = enter(scratch())
        original = model.write(tree, home / "original")
        (home / "manifest").write_bytes(manifest)
        ports = [
            enter(BlockServer(blocks)).port,
            enter(RefusingPort()),
            enter(BlockServer(blocks)).port,
        ]
        services = {"ARVADOS_KEEP_SERVICES": " ".join(f"http://{LOOPBACK}:{p}" for p in ports)}
        for cache_size, limit in (("10G", 10 << 30), ("32M", 32 << 20)):
            with fresh_product() as product:
                source = f"manifest:{home}/manifest"
                mounted = product.mount(source, "--cache-size", cache_size, env=services)
                memory = Peak(partial(anonymous_memory, mounted.pid))
                with memory, Peak(partial(disk_use, product.cache)) as disk:
                    assert_same(original, mounted.path)
                work = f"`diff -r` of the corpus from Keep, {cache_size} cache"
                table.add(
                    f"fetched, {work}",
                    "bytes",
                    mounted.status()["bytes_fetched"],
                    "the corpus",
                    size,
                )
                table.add(
                    f"peak anonymous memory, {work}", "bytes", memory.value, "the corpus", size
                )
                table.add(f"peak disk use, {work}", "bytes", disk.value, "the limit", limit)
