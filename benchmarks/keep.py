"""The corpus as a Keep manifest in 64 MiB blocks, from three block servers of which one is down."""

from contextlib import ExitStack
from functools import partial

from benchmarks import corpus
from benchmarks.measure import Peak, Table, assert_same, fresh_product, scratch
from tests.support import model
from tests.support.environment import LOOPBACK, RefusingPort, anonymous_memory, disk_use
from tests.support.fake_keep import BlockServer, pack


def bounds(table: Table, _rounds: int) -> None:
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
