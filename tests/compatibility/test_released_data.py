"""What each release stored opens whole."""

import json
import os

import pytest

from tests.compatibility import samples
from tests.compatibility.conftest import releases_with
from tests.compatibility.samples import KINDS, tree_of
from tests.support import model
from tests.support.environment import LOOPBACK, require
from tests.support.fake_keep import locator
from tests.support.git import Repository
from tests.support.keep_server import KeepServer
from tests.support.model import File
from tests.support.served import Served

# In one process, as every release's data names the same fixed ports.
pytestmark = [releases_with("cache"), pytest.mark.xdist_group("released data")]


@pytest.fixture
def cached(unpack):
    return json.loads((unpack("cache") / "sources.json").read_text())


@pytest.mark.parametrize("kind", [*KINDS, "unpinned"])
def test_a_cached_source_is_read_offline(product, cached, kind):
    if kind != "unpinned":
        product.run("cache", "prune")
    mounted = product.mount(*cached["sources"][kind], "--offline", env=cached["env"])
    assert model.differences(mounted.path, tree_of(kind)) == []
    if kind != "unpinned":
        product.run("unpin", mounted.path)


def test_the_cache_is_sound_and_lists_its_pins(product, cached):
    product.run("cache", "verify")
    pins = json.loads(product.run("cache", "info", "--json").stdout)["pins"]
    assert {pin["source"] for pin in pins} == {cached["sources"][kind][0] for kind in KINDS}


@pytest.mark.parametrize("options", [(), ("--locked",)], ids=["unlocked", "locked"])
def test_a_config_of_pinned_sources_is_read_offline(product, cached, options):
    mounted = product.mount("--config", "config.toml", "--offline", *options, env=cached["env"])
    # A lock names an image by its digest, and 0.1.0 cached one only under its tag.
    for kind in [kind for kind in KINDS if not (options and kind == "image")]:
        assert model.differences(mounted / kind, tree_of(kind)) == [], kind


def test_a_lock_holds_without_a_cache_after_its_ref_has_moved(product, unpack):
    repository = Repository(unpack("lock") / "repo.git")
    repository.commit(tree_of("git"))
    repository.commit({b"newer": File(b"")})
    mounted = product.mount("--config", "config.toml", "--locked")
    assert (
        model.differences(mounted.path, {k.encode(): tree_of(k) for k in ("git", "tarball")}) == []
    )


def test_edits_are_kept(product, unpack):
    require(os.geteuid() == 0, "root")  # For the overlay's whiteouts and attributes.
    Repository(unpack("writable", "--xattrs-include=*") / "repo.git").commit(tree_of("git"))
    mounted = product.mount("./repo.git", "--writable", "edits")
    assert model.differences(mounted.path, samples.EDITED) == []


def test_the_server_has_what_was_pushed_and_fetched(product, unpack, stack):
    origin, server = stack(samples.Origin()), Served(product, "--allow-origin", LOOPBACK)
    server.store = unpack("reapi_store") / "store"
    stack(server)
    for kind, uri in (("reapi", "urn:sample:tree"), ("tarball", f"{origin.url}/tree.tar.gz")):
        product.run("get", uri, "--remote", server.remote, "--max-age", "9999d", "-o", kind)
        assert model.differences(product.home / kind, tree_of(kind)) == []
    assert origin.requests == []


def test_a_push_that_has_no_label_is_listed_and_removed(product, unpack):
    store = "--store", unpack("reapi_store") / "store"

    def listed():
        return json.loads(product.run("store", "list", *store, "--json").stdout)["items"]

    before = listed()
    assert {(each["kept_as"], each["bytes"] > 0) for each in before} == {("pushed", True)}
    assert b"earlier release" in product.run("store", "remove", "urn:sample:tree", *store).stdout
    assert len(listed()) == len(before) - 1


def test_the_keep_server_has_its_collections_and_its_key(product, unpack, stack):
    store = unpack("keep_store") / "store"
    key = (store / "signing-key").read_bytes()
    mounted = product.mount("keep:home", env=stack(KeepServer(product, store=store)).environment)
    assert model.differences(mounted.path, {b"results": tree_of("keep")}) == []
    assert (store / "signing-key").read_bytes() == key


def test_an_upload_to_keep_is_resumed(product, unpack, stack):
    model.write(samples.UPLOAD, unpack("keep_journal") / "upload")
    service = stack(samples.BlockTaker())
    product.run("keep", "put", samples.UPLOADED, env={"ARVADOS_KEEP_SERVICES": service.url})
    assert service.received == [locator(b"small")]
    earlier = locator(samples.UPLOAD[b"a"].data) + samples.SIGNATURE
    assert earlier in (product.home / "upload.manifest").read_bytes()


def test_an_artifact_lock_is_mounted_and_fetched(product, unpack):
    home = unpack("artifacts")
    mounted = product.mount("artifacts:artifact_lock.json")
    assert model.differences(mounted / "s/app/sub", tree_of("package")[b"sub"]) == []
    assert (mounted / "s/app/small").read_bytes() == b"package"
    product.run("artifacts", "fetch")
    assert (home / "artifacts/artifact_stores/s/kernel").read_bytes() == b"kernel 2"


def test_an_artifact_store_keeps_its_history_and_a_lock_its_version(product, unpack):
    home = unpack("artifacts")
    groups = home / "store/artifact_groups.json"
    current = groups.read_text()
    groups.write_text(json.dumps(json.loads(current) | {"version": 1}))
    assert "version rollback" in product.fails("artifacts", "update")
    groups.write_text(current)
    upload = ("artifacts", "upload", "store", "--blob", "artifact_spec.json", "--group")
    assert "once had a group named 'evicted'" in product.fails(*upload, "evicted")
    product.run(*upload, "new")
    assert b"s/kernel  kept" in product.run("artifacts", "update").stdout
