"""prefetch, pin and unpin, and the cache's own commands."""

import json

import pytest

from tests.support import model
from tests.support.environment import disk_use, wait_until
from tests.support.fake_reapi.server import FakeReapi
from tests.support.model import MIB, File, noise

TREE = model.source_tree(4, 20) | {b"large": File(noise(3 * MIB))}


def pins(product):
    return json.loads(product.run("cache", "info", "--json").stdout)["pins"]


def churn(product):
    model.write({b"%d" % n: File(noise(MIB, n)) for n in range(40)}, product.home / "other")
    product.run("ls", "other")


def test_a_pinned_source_survives_eviction_and_its_origin(product):
    with FakeReapi() as server:
        source = server.publish(TREE)
        mounted = product.mount(*source, "--cache-size", "16M")
        assert b"81 files" in product.run("pin", mounted.path).stdout
        mounted.unmount()
        server.publish({b"newer": File(b"which is not pinned")})
        churn(product)
        product.run("ls", *source)
    assert disk_use(product.cache) <= 16 * MIB
    mounted = product.mount(*source)
    assert model.differences(mounted.path, TREE) == []
    assert [pin["source"] for pin in pins(product)] == ["urn:test:tree"]
    product.run("unpin", mounted.path)
    assert pins(product) == []
    assert "nothing is pinned" in product.fails("unpin", mounted.path)


def test_a_part_can_be_pinned_and_what_cannot_fit_is_refused_beforehand(product, server):
    source = server.publish(TREE | {b"huge": File(noise(13 * MIB))})
    mounted = product.mount(*source, "--cache-size", "16M")
    for command in ("pin", "prefetch"):
        assert "raise --cache-size" in product.fails(command, mounted.path)
    assert mounted.status()["bytes_fetched"] < 50_000
    assert "no such file" in product.fails("pin", mounted / "absent")
    for _ in range(2):
        product.run("pin", "part1", cwd=mounted.path)
    [pin] = pins(product)
    assert pin["bytes"] < MIB // 2
    product.run("cache", "prune")
    assert model.differences(product.mount(*source, "--offline") / "part1", TREE[b"part1"]) == []
    product.run("cache", "prune", "--pin", pin["id"])
    assert pins(product) == []


def test_prefetch_makes_a_tree_readable_offline(product, repository, url):
    repository.commit(TREE)
    mounted = product.mount(url)
    product.run("prefetch", mounted / "part0", mounted / "large")
    offline = product.mount(url, "--offline")
    assert model.differences(offline / "part0", TREE[b"part0"]) == []
    assert (offline / "large").read_bytes() == TREE[b"large"].data
    with pytest.raises(OSError, match="Input/output error"):
        (offline / "part1/d001/f000").read_bytes()


def test_verify_finds_and_drops_damage(product, server):
    source = server.publish(TREE)
    product.run("get", *source, "-o", "copy")
    assert b"checked" in product.run("cache", "verify").stdout
    [data] = product.cache.rglob("data.mdb")
    content = data.read_bytes()
    with data.open("r+b") as file:
        file.seek(content.index(TREE[b"large"].data[5000:5100]))
        file.write(b"flipped")
    assert "dropped 1 damaged" in product.fails("cache", "verify")
    product.run("cache", "verify")


def test_a_pinned_source_holds_still_and_can_be_mounted_locked(
    product, config, host, repository, url
):
    repository.commit(TREE)
    config(f'max_staleness = 1\n[sources]\napp = "{url}"\n')
    mounted = product.mount()
    product.run("pin", mounted.path)
    repository.commit({b"newer": File(b"")})
    wait_until(lambda: mounted.status()["sources"]["app"]["age_seconds"] > 2, "it to be old")
    assert model.differences(mounted / "app", TREE) == []
    mounted.unmount()
    product.run("cache", "prune")
    host.is_stalled = True
    locked = product.mount("--locked")
    assert model.differences(locked / "app", TREE) == []
    product.run("unpin", locked / "app")


def test_what_is_pinned_is_on_the_disk_once_and_stays_cached_when_unpinned(product, server):
    tree = {b"large": File(noise(12 * MIB))} | {b"%d" % n: File(noise(9000, n)) for n in range(99)}
    other = {b"other": File(noise(2 * MIB, 100))}
    source = server.publish({b"pinned": tree} | other)
    mounted, reader = product.mount(*source), product.mount(*source)
    product.run("prefetch", mounted.path)
    before = disk_use(product.cache)
    product.run("pin", mounted / "pinned")
    assert disk_use(product.cache) < 1.1 * before
    assert model.differences(reader / "pinned", tree) == []
    assert reader.status()["bytes_fetched"] < 50_000
    product.run("unpin", mounted.path)
    assert pins(product) == []
    offline = product.mount(*source, "--offline")
    assert model.differences(offline.path, {b"pinned": tree} | other) == []
    product.run("cache", "verify")
    product.run("cache", "prune")
    assert disk_use(product.cache) < MIB
