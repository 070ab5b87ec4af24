"""Collections and manifest files, from block and API servers with faults."""

import os
import re

import pytest

from cas.clients.arvados.services import reading_order, rendezvous_order, services_from_urls
from cas.clients.arvados.settings import Settings
from cas.digest import MD5
from tests.support import model
from tests.support.environment import wait_until
from tests.support.fake_keep import TOKEN, UUID, BlockServer, escape, locator, pack
from tests.support.model import MIB, File, noise
from tests.support.product import assert_unreadable

TREE = {b"a": File(b"first", True), b"d": {b"b": File(b"second", True)}}


def test_files_packed_in_one_block_cost_one_download(product, cluster):
    tree = model.restricted(model.source_tree(), modes=False)
    mounted = product.mount(cluster.add(tree), env=cluster.env)
    assert cluster.downloads() == 0
    assert model.differences(mounted.path, tree) == []
    assert cluster.downloads() == 1


@pytest.mark.parametrize("fault", [404, 503, "short", "flipped", "stall"])
def test_servers_are_tried_in_rendezvous_order(product, stack, fault):
    data = noise(3 * MIB)
    servers = {
        each.url: each for each in (stack(BlockServer({locator(data): data})) for _ in range(3))
    }
    order = rendezvous_order(MD5.digest_of(data), services_from_urls(servers))
    first, second, third = (servers[service.url] for service in order)
    first.fault = fault
    (product.home / "m").write_bytes(b". %b 0:%d:f\n" % (locator(data), len(data)))
    env = {"ARVADOS_KEEP_SERVICES": " ".join(servers)}
    assert product.run("cat", "manifest:m", "f", "--timeout", "6", env=env).stdout == data
    assert [server.served.total() for server in (first, second, third)] == [1, 1, 0]


def test_a_failed_block_is_an_io_error_until_it_is_repaired(product, cluster):
    mounted = product.mount(cluster.add(TREE), "--timeout", "1", env=cluster.env)
    for fault, cause in ((403, "HTTP 403"), ("short", "gave up"), ("flipped", "digest mismatch")):
        for server in cluster.servers:
            server.fault = fault
        assert_unreadable(mounted / "a")
        assert cause in mounted.log().splitlines()[-1]
    cluster.servers[0].fault = None
    assert model.differences(mounted.path, TREE) == []
    assert "@7fffffff" not in mounted.log()


def test_expired_signatures_are_renewed_for_the_mounted_content(product, cluster):
    cluster.add(TREE)
    mounted = product.mount(f"keep:{UUID}", "--max-staleness", "never", env=cluster.env)
    cluster.add({b"changed": File(b"since")})
    cluster.signer.generation += 1
    assert model.differences(mounted.path, TREE) == []


def test_a_uuid_with_a_directory_online_and_offline(product, cluster):
    cluster.add(TREE)
    for options in ([], ["--offline"]):
        mounted = product.mount(f"keep:{UUID}/d", *options, env=cluster.env)
        assert model.differences(mounted.path, TREE[b"d"]) == []
        assert os.stat(mounted / "b").st_mtime_ns == 1580608922_123456000
        mounted.unmount()
        cluster.api.collections.clear()
    stored = b"".join(path.read_bytes() for path in product.cache.rglob("*") if path.is_file())
    assert cluster.manifest in stored
    assert b"@7fffffff" not in stored
    assert TOKEN.encode() not in stored


def test_reading_a_long_file_fetches_its_next_blocks(product, cluster):
    mounted = product.mount(cluster.add({b"f": File(noise(24 * MIB))}, 6 * MIB), env=cluster.env)
    with open(mounted / "f", "rb") as file:
        file.read(1)
        assert cluster.downloads() == 1
        file.read(3 * MIB)
        wait_until(lambda: cluster.downloads() == 4, "the other blocks")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ARVADOS_API_TOKEN": "wrong"}, "HTTP 401 Unauthorized; check ARVADOS_API_TOKEN"),
        ({"ARVADOS_API_HOST": ""}, "set ARVADOS_API_HOST"),
        ({"ARVADOS_API_HOST_INSECURE": "no"}, "certificate is not trusted"),
        ({"ARVADOS_API_TOKEN": "a\nb"}, "ARVADOS_API_TOKEN has a space"),
        ({"ARVADOS_KEEP_SERVICES": "keep0:25107"}, "ARVADOS_KEEP_SERVICES has 'keep0:25107'"),
    ],
)
def test_wrong_settings_are_named(product, cluster, changes, cause):
    assert cause in product.mount_fails(cluster.add(TREE), env=cluster.env | changes)


def test_wrong_collections_are_named(product, cluster):
    name = cluster.add(TREE).removeprefix("keep:")
    assert "has no directory 'a'" in product.mount_fails(f"keep:{name}/a", env=cluster.env)
    assert "has no collection" in product.mount_fails(f"keep:{name}0", env=cluster.env)
    assert "neither a portable data hash" in product.mount_fails("keep:junk", env=cluster.env)
    cluster.api.collections[name] = (name, cluster.manifest.replace(b":a", b":x"))
    assert "does not match its portable" in product.mount_fails(f"keep:{name}", env=cluster.env)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_settings_and_manifests_as_people_save_them(product, cluster, encoding):
    cluster.add(TREE)
    settings = product.home / ".config/arvados/settings.conf"
    settings.parent.mkdir(parents=True)
    lines = ["# mine", "", *(f'export {name} = "{value}" ' for name, value in cluster.env.items())]
    settings.write_text("\n".join(lines), encoding, newline="\r\n")
    signed = cluster.signer.sign(cluster.manifest).decode()
    (product.home / "m").write_text(signed + "\n", encoding, newline="\r\n")
    assert product.run("cat", "manifest:m", "d/b").stdout == b"second"


def test_a_malformed_manifest_is_not_mounted(product, cluster):
    (product.home / "m").write_bytes(pack(TREE, 100)[0] + b"./x nonsense 0:1:f\n")
    said = product.mount_fails("manifest:m", env=cluster.env)
    assert "m is not a valid manifest: line 3: " in said
    assert "No such file" in product.mount_fails("manifest:absent", env=cluster.env)


def test_a_collection_named_by_uuid_follows_changes(product, cluster):
    cluster.add(TREE)
    mounted = product.mount(f"keep:{UUID}", "--max-staleness", "1", env=cluster.env)
    before = os.stat(mounted / "a")
    with open(mounted / "a", "rb") as held:
        changed = {b"a": File(b"FIRST", True), b"new": File(b"new", True)}
        cluster.add(changed)
        wait_until((mounted / "new").exists, "the change")
        assert held.read() == b"first"
    assert model.differences(mounted.path, changed) == []
    assert os.stat(mounted / "a").st_ino != before.st_ino
    product.run("refresh", mounted.path)
    assert cluster.api.manifests_sent == 2


def test_a_scan_fetches_the_blocks_of_the_next_streams(product, cluster):
    tree = {
        b"d%d" % d: {b"%03d" % n: File(noise(4096, f"{d} {n}")) for n in range(20)}
        for d in range(3)
    }
    for number, files in enumerate(tree.values()):
        files[b"rest"] = File(noise(16 * MIB - 20 * 4096, number))
    mounted = product.mount(cluster.add(tree, 16 * MIB), env=cluster.env)
    (mounted / "d0/000").read_bytes()
    assert cluster.downloads() == 1
    for number in range(20):
        (mounted / f"d0/{number:03d}").read_bytes()
    wait_until(lambda: cluster.downloads() == 3, "the other streams' blocks")


def test_hints_name_a_gateway_and_reach_it_unchanged(product, cluster):
    gateway = cluster.api.services[0]
    gateway["service_type"] = "gateway:test"
    cluster.blocks.update({locator(data): data for data in (b"hinted", b"plain")})
    signed = cluster.signer.sign(b". %b %b 0:6:a 6:5:b\n" % (locator(b"hinted"), locator(b"plain")))
    hints = b"+K@%b+Rother-%b@7fffffff" % (gateway["uuid"].encode(), b"a" * 40)
    (product.home / "m").write_bytes(signed.replace(b"+6+", b"+6%b+" % hints))
    mounted = product.mount("manifest:m", env=cluster.env)
    assert [(mounted / name).read_bytes() for name in "ab"] == [b"hinted", b"plain"]
    (seen,) = cluster.servers[0].hints_seen
    assert seen.startswith(hints)


def test_another_clusters_proxy_comes_first_and_gets_no_usable_token():
    order = reading_order(MD5.digest_of(b"x"), "+K@abcde", services_from_urls(["http://own"]))
    assert [each.url for each in order] == ["https://keep.abcde.arvadosapi.com", "http://own"]
    settings = Settings(token=TOKEN)
    assert re.fullmatch(
        r"Bearer v2/zzzzz-gj3su-0+/[0-9a-f]{40}",
        settings.authorization_at("abcde")["Authorization"],
    )
    assert Settings(token="legacy").authorization_at("abcde") == {}


def test_a_giant_directory_is_listed_and_read_in_pages(product, cluster):
    data = noise(60_000)
    cluster.blocks[locator(data)] = data
    names = [b"f %05d" % number for number in range(len(data))]
    tokens = (b"%d:1:%b 0:1:%b" % (n, escape(name), escape(name)) for n, name in enumerate(names))
    lines = [b" ".join([b".", locator(data), *tokens])]
    lines += [
        b"./%b %b 0:1:x" % (escape(name), locator(data)) for name in (b"a", b"f 30000d", b"z")
    ]
    name = cluster.api.add(b"\n".join(lines) + b"\n")
    mounted = product.mount(f"keep:{name}", env=cluster.env)
    for number in (*range(0, len(data), 997), len(data) - 1):
        assert (mounted / names[number]).read_bytes() == bytes([data[number], data[0]])
    assert not (mounted / "f 60000").exists()
    assert os.listdir(bytes(mounted.path)) == sorted([*names, b"a", b"f 30000d", b"z"])
