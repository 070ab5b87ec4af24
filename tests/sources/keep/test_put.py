"""Storing: beside the real clients, on several servers, and after an interruption."""

import os
import time
from contextlib import nullcontext

import pytest
import trio

from cas.clients.arvados.locator import expiry, format_locator, locators_in
from cas.clients.arvados.services import rendezvous_order, services_from_urls
from cas.clients.arvados.settings import Settings
from cas.digest import MD5
from cas.server.keep.signing import Signer
from cas.sources.keep.put import Upload, put
from tests.support import model
from tests.support.arvados import Arvados
from tests.support.environment import LOOPBACK, RefusingPort, wait_until
from tests.support.fake_keep import TOKEN, locator
from tests.support.keep_server import KeepServer
from tests.support.model import MIB, File, noise
from tests.support.web import WebServer

SMALL = {b"a": File(b"first", True), b"d": {b"b c": File(b"second", True), b"e": File(b"", True)}}


class Proxy(WebServer):
    """Takes every block but those in `refused`, and claims the wanted replicas for it."""

    def __init__(self):
        super().__init__()
        self.received, self.refused = [], set()

    def answer(self, exchange):
        if exchange.command == "HEAD":
            return exchange.reply(200)
        name = locator(exchange.body())
        if name in self.refused:
            wait_until(lambda: self.is_ready_to_refuse(), "the other blocks")
            return exchange.reply(507)
        self.received.append(name)
        wanted = exchange.headers["X-Keep-Desired-Replicas"]
        return exchange.reply(200, name, {"X-Keep-Replicas-Stored": wanted})


def test_the_real_clients_read_what_we_store_and_we_read_theirs(product, stack):
    server = stack(KeepServer(product, tls=True))
    peer = stack(Arvados(product.home, server.environment))
    tree = SMALL | {"é:\\".encode(): File(noise(65 * MIB), True), b"empty": {}}
    source = model.write(tree, product.home / "tree")

    ours = server.put(source)
    (product.home / "copy").mkdir()
    peer.run("arv-get", "--no-progress", f"{ours}/d/", "copy/")
    assert model.files(model.read_entry(product.home / "copy")) == model.files(tree[b"d"])
    real = peer.mount()
    assert model.differences(real / "home/tree", tree) == []
    manifest = peer.run("arv-get", "--no-progress", "--strip-manifest", ours) + "\n"
    digest = (
        "import sys, arvados.collection as c; print(c.Collection(sys.argv[1]).portable_data_hash())"
    )
    assert peer.run("python", "-c", digest, manifest) == ours

    theirs = peer.run("arv-put", "--no-progress", "--portable-data-hash", f"{source}/")
    mounted = product.mount(f"keep:{theirs}", env=server.environment)
    assert model.files(model.read_entry(mounted.path)) == model.files(tree)
    for path in (source / "é:\\", f"{source}/d/"):
        assert server.put(path) == peer.run(
            "arv-put", "--no-progress", "--no-cache", "--portable-data-hash", path
        )


def test_any_tree_comes_back_and_is_stored_once(product, stack):
    server = stack(KeepServer(product))
    tree = model.restricted(model.awkward_tree(), links=False, modes=False)
    source = model.write(tree, product.home / "tree")
    (source / "broken").symlink_to("nowhere")
    (source / "loop").symlink_to(".")
    (source / "link").symlink_to(model.write(SMALL, product.home / "elsewhere"))
    os.mkfifo(source / "pipe")
    done = product.run("keep", "put", source, env=server.environment)
    assert done.stderr.count(b"leaving out") == 3
    assert len(server.blocks()) == 1
    assert server.put(source) == done.stdout.decode().strip()
    mounted = product.mount("keep:home", env=server.environment)
    assert model.differences(mounted.path, {b"tree": tree | {b"link": SMALL}}) == []


def test_only_a_name_that_the_server_changed_passes_for_the_wanted_one(product, stack):
    server, source = stack(KeepServer(product)), model.write(SMALL, product.home / "tree")
    server.put(source / "a", "--name", "tree")
    for name in ("tree (copy)", "tree", "tree"):
        server.put(source, "--name", name)
    assert server.request("GET", "/arvados/v1/collections").json()["items_available"] == 3


def test_an_interrupted_upload_is_resumed(product, stack):
    proxy = stack(Proxy())
    tree = {b"a": File(noise(33 * MIB)), b"b": File(b"small")}
    source, env = model.write(tree, product.home / "tree"), {"ARVADOS_KEEP_SERVICES": proxy.url}
    journals = product.home / ".local/state/fsmount/keep-put"
    proxy.refused.add(locator(b"small"))
    proxy.is_ready_to_refuse = lambda: any(path.stat().st_size for path in journals.glob("*"))
    assert "has 0 of 3 replicas" in product.fails("keep", "put", source, "--replicas", 3, env=env)
    assert not (product.home / "tree.manifest").exists()
    proxy.refused.clear()
    done = product.run("keep", "put", source, "--replicas", 3, env=env)
    assert proxy.received == [locator(tree[b"a"].data), locator(b"small")]
    assert done.stdout.strip() == locator((product.home / "tree.manifest").read_bytes())
    assert list(journals.iterdir()) == []


def test_progress_moves_within_a_block(stack, tmp_path, monkeypatch):
    settings = Settings(service_urls=(stack(Proxy()).url,))
    monkeypatch.setattr("cas.sources.keep.put.load_settings", lambda: settings)
    (tmp_path / "file").write_bytes(noise(8 * MIB + 1))
    upload, steps = Upload(tmp_path / "file", tmp_path, 2, manifest_file=tmp_path / "m"), []
    trio.run(put, upload, 30, lambda *_: nullcontext(steps.append))
    assert len(steps) > 4
    assert sum(steps) == 8 * MIB + 1


def test_what_cannot_be_stored_is_named(product, stack):
    server, source = stack(KeepServer(product)), model.write(SMALL, product.home / "tree")
    down = {"ARVADOS_KEEP_SERVICES": f"http://{LOOPBACK}:{stack(RefusingPort())}"}
    twice = {"ARVADOS_KEEP_SERVICES": f"{server.url} {server.url}/"}
    os.mkfifo(product.home / "pipe")
    for arguments, env, cause in (
        ([source, "--manifest", "pipe"], server.environment, "cannot write the manifest"),
        ([source, "--replicas", 2], twice, "has 1 of 2 replicas"),
        ([source], {}, "set ARVADOS_KEEP_SERVICES"),
        ([source, "--timeout", 1], down, "Connection refused"),
        ([source], {"ARVADOS_API_HOST": f"{LOOPBACK}:{server.port}"}, "with http://"),
        (["absent"], server.environment, "absent: No such file"),
        ([source, "--replicas", 2], server.environment, "lower --replicas"),
        ([source, "--project", f"zzzzz-j7d0g-{'0' * 15}"], server.environment, "has no project"),
        ([source, "--manifest", source / "m"], server.environment, "is inside what is stored"),
    ):
        assert cause in product.fails("keep", "put", *arguments, env=env)


@pytest.mark.parametrize("victim", range(3))
def test_a_scan_survives_a_killed_server_and_expired_signatures(product, stack, victim):
    (product.home / "key").write_text("a key for three servers\n")
    options = ("--signing-key", product.home / "key", "--signature-ttl", "3")
    api, *servers = (stack(KeepServer(product, *options)) for _ in range(4))
    urls = [server.url for server in servers]
    env = api.environment | {"ARVADOS_KEEP_SERVICES": " ".join(urls)}
    tree = {b"%02d" % number: File(noise(2 * MIB, number), True) for number in range(24)}
    source = model.write(tree, product.home / "tree")
    product.run("keep", "put", source / "00", "--replicas", 2, "--manifest", "m", env=env)
    lines = []
    for name, file in tree.items():  # A block for each file, or the scan would need only one.
        block = MD5.digest_of(file.data)
        order = [
            servers[urls.index(s.url)] for s in rendezvous_order(block, services_from_urls(urls))
        ]
        if name == b"00":
            assert [block.hash.hex() in each.blocks() for each in order] == [True, True, False]
        for each in order[:2]:
            each.put_block(file.data)
        lines.append((block, name.decode()))
    signer = Signer(b"a key for three servers", 3)
    uuid = api.create(
        "".join(
            f". {format_locator(b, signer.hint(b.hash.hex(), TOKEN))} 0:{b.size}:{n}\n"
            for b, n in lines
        )
    )["uuid"]
    # The small cache keeps the prefetching from finishing the scan before the faults.
    mounted = product.mount(f"keep:{uuid}", "--cache-size", "16M", env=env)
    for name, file in tree.items():
        if name == b"04":
            servers[victim].kill()
        if name == b"12":
            signed = api.request("GET", f"/arvados/v1/collections/{uuid}").json()["manifest_text"]
            block, hints = next(locators_in(signed.encode()))
            wait_until(lambda hints=hints: time.time() > expiry(hints), "the signatures to expire")
            assert api.request("GET", f"/{format_locator(block, hints)}").status == 401
            assert mounted.status()["bytes_fetched"] < 24 * 2 * MIB
        assert (mounted / name).read_bytes() == file.data
    assert mounted.status()["errors"] == 0
