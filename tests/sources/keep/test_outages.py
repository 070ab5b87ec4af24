"""Servers that are down, slow or refusing: only --timeout ends the wait for what may pass."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from cas.clients.arvados.services import rendezvous_order, services_from_urls
from cas.digest import MD5
from tests.support import model
from tests.support.environment import wait_until
from tests.support.fake_keep import UUID, BlockServer, ProxyServer, locator
from tests.support.model import MIB, File, noise
from tests.support.product import assert_unreadable

OUTAGE_SECONDS = float(os.environ.get("FSMOUNT_TEST_OUTAGE_SECONDS", "2"))
TREE = {b"f": File(b"content", True)}


@pytest.fixture
def pool():
    with ThreadPoolExecutor() as pool:
        yield pool


def outlasts(servers, how, start):
    """The result of the future that `start` gives once the servers are down."""
    with ExitStack() as outages:
        for server in servers:
            outages.enter_context(server.down(how))
        future = start()
        with pytest.raises(TimeoutError):
            future.result(OUTAGE_SECONDS)
    return future.result()


def in_order(stack, data, count):
    """Empty block servers in the order for `data`, and the settings that name them."""
    servers = {each.url: each for each in (stack(BlockServer({})) for _ in range(count))}
    order = rendezvous_order(MD5.digest_of(data), services_from_urls(servers))
    return [servers[each.url] for each in order], {"ARVADOS_KEEP_SERVICES": " ".join(servers)}


@pytest.mark.parametrize("how", [503, "refusing"])
def test_reads_outlast_an_outage(product, cluster, pool, how):
    data = noise(2 * MIB)
    cluster.api.record("4zz18", "named", manifest=cluster.store({b"f": File(b"by name")}))
    begun = cluster.add({b"a": File(data[:MIB]), b"b": File(data[MIB:])}, MIB)[5:]
    mounted = product.mount("keep:", "--timeout", 60, env=cluster.env)
    assert (mounted / f"by_id/{begun}/a").read_bytes() == data[:MIB]
    cluster.add(TREE)
    cluster.signer.generation += 1
    paths = [mounted / p for p in (f"by_id/{begun}/b", f"by_id/{UUID}/f", "home/named/f")]

    def read():
        return list(pool.map(lambda path: path.read_bytes(), paths))

    found = outlasts([cluster.api, *cluster.servers], how, lambda: pool.submit(read))
    assert found == [data[MIB:], b"content", b"by name"]


@pytest.mark.parametrize("how", [503, "refusing"])
def test_an_upload_outlasts_an_outage(product, cluster, pool, how):
    source = model.write(TREE, product.home / "tree")
    for server in cluster.servers:
        server.fault = 503
    put = pool.submit(product.run, "keep", "put", source, "--replicas", 2, env=cluster.env)
    wait_until(lambda: cluster.servers[0].requests, "the first block")

    def carry_on():
        for server in cluster.servers:
            server.fault = None
        return put

    with cluster.api.down(how):  # It is needed only after the blocks, so it stays down longer.
        with ExitStack() as outages:
            for server in cluster.servers:
                outages.enter_context(server.down(how))
            with pytest.raises(TimeoutError):
                carry_on().result(OUTAGE_SECONDS)
        wait_until(lambda: sum(s.stored.total() for s in cluster.servers) == 2, "the replicas")
        with pytest.raises(TimeoutError):
            put.result(0.5)
    name = put.result().stdout.decode().strip()
    assert product.run("cat", f"keep:{name}", "f", env=cluster.env).stdout == b"content"


def test_a_proxy_that_cannot_check_tokens_is_waited_for(product, cluster, stack, pool):
    proxy = stack(ProxyServer(cluster.blocks, cluster.signer))
    proxy.api, env = cluster.api, cluster.env | {"ARVADOS_KEEP_SERVICES": proxy.url}
    mounted = product.mount(cluster.add(TREE), env=env)
    assert outlasts([cluster.api], 503, lambda: pool.submit((mounted / "f").read_bytes))
    source = model.write({b"g": File(b"new")}, product.home / "tree")
    proxy.fault = 503
    put = pool.submit(product.run, "keep", "put", source, "--replicas", 2, env=env)
    wait_until(lambda: proxy.requests[-1][0] == "PUT", "the block")
    outlasts([cluster.api], 503, lambda: setattr(proxy, "fault", None) or put)
    assert proxy.stored == {"default": 1}


@pytest.mark.parametrize("fault", [503, "stall", "creation"])
def test_an_upload_ends_by_its_timeout(product, cluster, fault):
    cluster.api.create_faults = ["refused"] * 1000
    for server in cluster.servers:
        server.fault = None if fault == "creation" else fault
    source = model.write(TREE, product.home / "tree")
    said = product.fails("keep", "put", source, "--timeout", 1, env=cluster.env, timeout=30)
    assert "gave up after 1 s" in said
    assert len(cluster.servers[0].requests) < 20


@pytest.mark.parametrize("is_taken", [False, True])
@pytest.mark.parametrize("faults", ["refused refused", "unanswered", "refused unanswered", "late"])
def test_a_collection_is_created_once(product, cluster, faults, is_taken):
    if is_taken:
        cluster.api.record("4zz18", "tree", manifest=b"")
    cluster.api.create_faults = faults.split()
    source = model.write(TREE, product.home / "tree")
    name = product.run("keep", "put", source, env=cluster.env).stdout.decode().strip()
    assert [r.get("portable_data_hash") for r in cluster.api.records.values()].count(name) == 1


def test_slow_servers_are_read_from(product, stack):
    servers, env = in_order(stack, b"content", 16)
    servers[-1].blocks[locator(b"content")] = b"content"
    for server in servers:
        server.delay = 0.3
    (product.home / "m").write_bytes(b". %b 0:7:f\n" % locator(b"content"))
    assert product.run("cat", "manifest:m", "f", "--timeout", 3, env=env).stdout == b"content"


@pytest.mark.parametrize(
    ("delay", "faults", "replicas"),
    [(2, [None], 1), (1.5, [None, None], 2), (0.4, [507] * 9 + [None], 1), (0, ["stall", None], 1)],
)
def test_slow_servers_are_written_to(product, stack, delay, faults, replicas):
    servers, env = in_order(stack, b"content", len(faults))
    for server, fault in zip(servers, faults, strict=True):
        server.delay, server.fault = delay, fault
    source = model.write(TREE, product.home / "tree")
    product.run("keep", "put", source, "--timeout", 3, "--replicas", replicas, env=env)
    assert sum(len(server.blocks) for server in servers) == replicas


@pytest.mark.parametrize("by_proxy", [False, True])
def test_another_clusters_signatures_are_renewed(product, cluster, stack, by_proxy):
    cluster.signer.prefix = b"+Rother-"
    proxy = stack(ProxyServer(cluster.blocks, cluster.signer))
    proxy.api = cluster.api
    env = cluster.env | {"ARVADOS_KEEP_SERVICES": proxy.url if by_proxy else ""}
    mounted = product.mount(cluster.add(TREE), env=env)
    cluster.signer.generation += 1
    assert (mounted / "f").read_bytes() == b"content"


def test_another_cluster_is_waited_for(product, cluster, pool):
    cluster.signer.prefix = b"+Rother-"
    mounted = product.mount(cluster.add(TREE), env=cluster.env)
    for server in cluster.servers:
        server.is_relay_down = True
    read = pool.submit((mounted / "f").read_bytes)
    wait_until(lambda: len(cluster.servers[0].requests) > 3 or read.done(), "several attempts")
    cluster.servers[0].is_relay_down = False
    assert read.result() == b"content"


def test_what_cannot_pass_fails_at_once(product, cluster):
    started, source = time.monotonic(), model.write(TREE, product.home / "tree")
    mounted = product.mount(cluster.add(TREE), "--timeout", 100, env=cluster.env)
    for server in cluster.servers:
        server.fault = "damaged"
    assert_unreadable(mounted / "f")
    assert "its copy is damaged" in mounted.log()
    cluster.blocks[locator(b"content")] = b"another"
    assert "another block with this MD5" in product.fails("keep", "put", source, env=cluster.env)
    for fault, cause in ((403, "check ARVADOS_API_TOKEN"), (507, "it is full")):
        for server in cluster.servers:
            server.fault = fault
        assert cause in product.fails("keep", "put", source, env=cluster.env)
    assert time.monotonic() - started < 100
