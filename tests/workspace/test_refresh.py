"""Following a ref that moves, locking it, and living without its origin."""

import json
import mmap
import os
import shutil
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import model
from tests.support.environment import wait_until
from tests.support.fake_reapi.server import FakeReapi
from tests.support.file_server import FileServer
from tests.support.model import MIB, File, noise
from tests.support.product import Product


def version(number):
    text = b"version %d" % number
    return {b"a": File(text), b"sub": {b"z": File(text)}, b"same": {b"file": File(noise(5000))}}


def marks(path):
    status = os.stat(path)
    return status.st_ino, status.st_ctime_ns


def test_open_files_keep_their_bytes_and_new_opens_get_the_new(product, server):
    source = server.publish(version(1) | {b"gone": File(b"")})
    mounted = product.mount(*source)
    assert model.differences(mounted / "same", version(1)[b"same"]) == []
    before = {name: marks(mounted / name) for name in ("a", "gone", "same/file")}
    assert not os.path.exists(mounted / "new")
    with open(mounted / "a", "rb") as held, open(mounted / "sub/z", "rb") as unread:
        held.read()
        mapped = mmap.mmap(held.fileno(), 0, prot=mmap.PROT_READ)
        os.listdir(mounted.path)
        server.publish(version(2) | {b"new": File(b"")})
        assert b" -> " in product.run("refresh", mounted / "sub").stdout
        assert model.differences(mounted.path, version(2) | {b"new": File(b"")}) == []
        assert not os.path.exists(mounted / "gone")
        assert (mapped[:], unread.read()) == (b"version 1", b"version 1")
        mapped.close()
    assert marks(mounted / "a") != before["a"]
    assert marks(mounted / "same/file") == before["same/file"]
    assert server.served[server.hash_of(noise(5000))] == 1

    second = marks(mounted / "a")
    mounted.unmount()
    server.publish(version(3))
    assert marks(product.mount(*source, at=mounted.path) / "a") not in (before["a"], second)


def test_the_switch_is_atomic(product, server):
    mounted = product.mount(*server.publish(version(0)))
    stop, seen = threading.Event(), []

    def watch():
        while not stop.is_set():
            seen.extend((mounted / name).read_bytes() for name in ("a", "sub/z"))

    with ThreadPoolExecutor() as pool:
        watching = pool.submit(watch)
        for number in (1, 2, 3):
            server.publish(version(number))
            product.run("refresh", mounted.path)
        wait_until(lambda: seen[-1] == b"version 3", "the last version")
        stop.set()
        watching.result()
    assert seen == sorted(seen)


def test_a_stale_ref_is_asked_for_again_when_it_is_used(product, config, repository, url):
    repository.commit(version(1))
    config(f'max_staleness = 1\n[sources]\napp = "{url}"\n')
    mounted = product.mount()
    assert model.differences(mounted / "app", version(1)) == []
    commit = repository.commit(version(2) | {b"new": File(b"")})
    wait_until(lambda: "new" in os.listdir(mounted / "app"), "the listing to change")
    assert (mounted / "app/a").read_bytes() == b"version 2"
    assert mounted.status()["sources"]["app"]["revision"] == commit


def test_refresh_and_sigterm_during_a_slow_read(product, server):
    mounted = product.mount(*server.publish({b"slow": File(noise(2 * MIB))}))
    server.stalled.add(server.hash_of(noise(2 * MIB)))
    with subprocess.Popen(["cat", mounted / "slow"], stderr=subprocess.DEVNULL) as reader:
        wait_until(lambda: server.requests["Read"], "the read to start")
        server.publish({b"slow": File(b"quick")})
        product.run("refresh", mounted.path)
        assert (mounted / "slow").read_bytes() == b"quick"
        mounted.send(signal.SIGTERM)
    assert reader.returncode == 1


def test_routine_calls_never_ask_the_origin(product, server):
    tree = {b"file": File(b"content")}
    mounted = product.mount(*server.publish(tree), "--max-staleness", "1")
    os.stat(mounted / "file")
    assert os.getxattr(mounted / "file", "user.sha256").decode() == server.hash_of(b"content")
    assert not server.served[server.hash_of(b"content")]
    server.stalled |= {"FetchDirectory", "BatchReadBlobs"}
    calls = server.call_count()
    wait_until(lambda: mounted.status()["sources"]["."]["age_seconds"] > 1.5, "it to grow stale")
    subprocess.run(["df", mounted.path], check=True, capture_output=True)
    os.stat(mounted.path)
    assert server.call_count() == calls


def test_a_lock_reproduces_the_mount_on_another_machine(
    product, config, repository, url, server, stack, tmp_path
):
    web = stack(FileServer())
    repository.commit(version(1))
    server.publish(version(1))
    path = config(
        f'[sources]\ngit = "{url.replace("://", "://me:s3cret@")}"\n'
        f'file = "{web.add("f.txt", b"1")}"\n'
        f'asset = {{ source = "urn:test:tree", remote = "{server.remote}" }}\n'
    )
    product.run("refresh", product.mount().path)
    lock = path.with_suffix(".lock").read_text()
    assert sorted(json.loads(lock)["sources"]) == ["asset", "file", "git"]
    assert "s3cret" not in lock
    repository.commit(version(2))
    server.publish(version(2))
    web.add("f.txt", b"2")

    other = stack(Product(tmp_path / "other"))
    shutil.copytree(path.parent, other.home / "project")
    mounted = other.mount("--config", "project/config.toml", "--locked")
    for name in ("git", "asset"):
        assert model.differences(mounted / name, version(1)) == []
    assert "has the checksum" in other.fails("refresh", mounted / "file")
    (other.home / "project/config.toml").write_text(f'[sources]\nnew = "{url}"\n')
    said = other.mount_fails("--config", "project/config.toml", "--locked")
    assert "does not have 'new'" in said
    assert (other.home / "project/config.lock").read_text() == lock


@pytest.mark.parametrize("from_config", [True, False])
def test_the_last_known_root_is_served_when_the_origin_is_gone(product, config, from_config):
    with FakeReapi() as server:
        source = server.publish(version(1))
        product.run("get", *source, "-o", "copy")
    config(f'remote = "{server.remote}"\n[sources]\ntree = "urn:test:tree"\n')
    mounted = product.mount(*([] if from_config else source))
    assert model.differences(mounted / ("tree" if from_config else "."), version(1)) == []
    assert b"the last known" in product.run("status", mounted.path).stdout
    assert "Connection refused" in product.mount_fails(*source, "--max-age", "0", "--timeout", 1)


def test_a_new_token_fetches_nothing_again_and_is_kept_nowhere(product, server):
    source = server.publish(version(1))
    for token in ("first-secret", "second-secret"):
        server.token = token
        options = ("--header", f"authorization=Bearer {token}", "-q", f"http_header:X-Key={token}")
        mounted = product.mount(*source, *options, "--lock", "my.lock")
        assert model.differences(mounted.path, version(1)) == []
        assert "secret" not in json.dumps(mounted.status())
        mounted.unmount()
    assert set(server.served.values()) == {1}
    assert subprocess.run(["grep", "-rq", "t-secret", product.home]).returncode == 1


def test_a_listing_that_spans_a_refresh_is_of_one_revision(product, server):
    old = {b"m%04d" % number: File(b"") for number in range(3000)}
    mounted = product.mount(*server.publish(old))
    with os.scandir(bytes(mounted.path)) as entries:
        names = [next(entries).name]
        server.publish(old | {b"a%d" % number: File(b"") for number in range(100)})
        product.run("refresh", mounted.path)
        assert names + [entry.name for entry in entries] == list(old)
    assert len(os.listdir(mounted.path)) == 3100


def test_a_lock_file_that_is_not_ours_to_change_is_left_alone(product, server):
    (product.home / "my.lock").write_text('{"version": 2}')
    mounted = product.mount(*server.publish(version(1)), "--lock", "my.lock")
    product.run("refresh", mounted.path)
    assert "from a newer fsmount" in mounted.log()
    assert (product.home / "my.lock").read_text() == '{"version": 2}'
