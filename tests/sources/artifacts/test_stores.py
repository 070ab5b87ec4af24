"""upload, update, fetch and mount, on stores without signatures."""

import json
import os
import shutil
import subprocess

import pytest

from tests.sources.artifacts.conftest import APP
from tests.support import model
from tests.support.directory_server import DirectoryServer
from tests.support.environment import shared_file

SUPERPACKAGE = "cb174413bb34d960976f6b82ef6e6d3d3a36ddccdec142faf3d79f76c4baa676"
PACKAGES = {
    "package1": "2881455493b5870aaea36537d70a2adc635f516ac2092598f4b6056dabc6b25d",
    "package2": "050907f009ff634f9aa57bff541fb9e9c2c62b587c23578e77637cda3bd69458",
    "superpackage": SUPERPACKAGE,
}


def test_a_mount_fetches_only_what_is_used(http_shop):
    shop = http_shop
    shop.upload(1)
    shop.write_spec()
    locked = shop.update()
    shop.server.requests.clear()
    mounted = shop.product.mount(shop.source)
    assert sorted(os.listdir(mounted / "s")) == ["app", "kernel"]
    assert shop.server.requests == []
    assert (mounted / "s/app/meta/app.cm").read_bytes() == b"component"
    assert os.listdir(mounted / "s/app/data") == ["a=b"]
    assert [path for path, _ in shop.server.requests] == [f"/blobs/{locked['app']['merkle']}"]
    generated = [b"meta/contents", b"meta/package"]
    assert model.differences(mounted / "s/app", APP) == generated
    meta_far = (shop.store / "blobs" / locked["app"]["merkle"]).read_bytes()
    assert (mounted / "s/app/meta.far").read_bytes() == meta_far


def test_uploaders_at_once_lose_nothing(shop):
    commands = [shop.upload_command(build) for build in (1, 2, 3, 3)]
    running = [shop.product.popen(*each, stderr=subprocess.DEVNULL) for each in commands]
    assert sorted(each.wait() for each in running) == [0, 0, 0, 1]
    groups = shop.groups()
    assert groups["version"] == 3
    assert sorted(each["attributes"]["build"] for each in groups["artifact_groups"]) == [1, 2, 3]


def test_upload_keeps_the_invariants(shop):
    shop.upload(1, "--group", "first")
    before = model.read_entry(shop.store)
    for command, said in (
        (shop.upload_command(2, "--group", "first"), "once had a group named 'first'"),
        (shop.upload_command(2, "--blob", "app=kernel1"), "artifact names must be unique"),
        (shop.upload_command(1), "the same attributes"),
        (shop.upload_command(2, "--blob", "../up=kernel1"), "not a plain relative path"),
        (shop.upload_command(2, "--blob", "absent"), "No such file"),
    ):
        assert said in shop.product.fails(*command)
    assert model.read_entry(shop.store) == before
    evicted = shop.groups() | {"artifact_groups": []}
    (shop.store / "artifact_groups.json").write_text(json.dumps(evicted))
    assert "once had" in shop.product.fails(*shop.upload_command(2, "--group", "first"))


def test_no_group_is_listed_before_its_blobs_are_there(shop):
    shop.store.mkdir()
    (shop.store / "blobs").write_text("in the way")
    shop.product.fails(*shop.upload_command(1))
    assert not (shop.store / "artifact_groups.json").exists()


def test_attributes_as_they_are_given(shop):
    (shop.home / "more").write_text("{sdk: {'a.b': 1}} // why")
    own = ("--artifact-attribute", "kernel", "debug:=true")
    shop.upload(1, "-a", "sdk.v=1.10", "--attributes", "more", *own)
    shop.write_spec(sdk={"v": "1.10"})
    locked = shop.update()
    assert locked["app"]["attributes"] == {"build": 1, "sdk": {"a.b": 1, "v": "1.10"}}
    assert locked["kernel"]["attributes"] == locked["app"]["attributes"] | {"debug": True}


def test_a_lock_is_the_same_anywhere_and_guards_against_rollback(shop):
    shop.upload(1)
    old = shop.groups()
    shop.upload(2)
    shop.write_spec(build="$max")
    assert shop.update()["kernel"]["attributes"] == {"build": 2}
    moved = shop.home / "moved"
    shutil.copytree(shop.store, moved / "store")
    spec = (shop.home / "artifact_spec.json").read_text()
    (moved / "spec").write_bytes(f"// saved on Windows\r\n{spec}".encode("utf-16"))
    shop.product.run("artifacts", "update", "moved/spec")
    assert (moved / shop.lock.name).read_bytes() == shop.lock.read_bytes()

    (shop.store / "artifact_groups.json").write_text(json.dumps(old))
    assert "store 's': version rollback: it has version 1" in shop.update_fails()
    assert shop.update("--allow-rollback")["kernel"]["attributes"] == {"build": 1}


def test_a_newer_lock_or_another_file_is_refused_and_kept(shop):
    shop.write_spec()
    shop.lock.write_text('{"lock_version": 2, "artifacts": []}')
    assert "upgrade fsmount" in shop.update_fails()
    assert "upgrade fsmount" in shop.product.mount_fails(shop.source)
    assert "not a lock" in shop.update_fails("-o", "artifact_spec.json")


def test_a_lock_takes_the_place_of_no_link_or_pipe(shop):
    shop.upload(1)
    shop.write_spec()
    os.mkfifo(shop.home / "pipe")
    assert "not a regular file" in shop.update_fails("-o", "pipe")
    shop.lock.symlink_to("kept.json")
    assert shop.update().keys() == {"app", "kernel"}
    assert shop.lock.is_symlink()


def test_a_lock_has_no_secret(http_shop):
    http_shop.upload(1)
    http_shop.location["repo"] = http_shop.server.url.replace("//", "//me:secret@") + "?t=secret"
    http_shop.write_spec()
    assert len(http_shop.update()["app"]["blobs"]) == 3
    assert "secret" not in http_shop.lock.read_text()

    groups = http_shop.groups()
    storage = http_shop.location["repo"].replace("?", "/blobs?")
    groups["artifact_groups"][0]["content_address_storage"] = storage
    (http_shop.store / "artifact_groups.json").write_text(json.dumps(groups))
    http_shop.location = {"type": "local", "path": "store"}
    http_shop.write_spec()
    assert len(http_shop.update()["app"]["blobs"]) == 3
    assert "secret" not in http_shop.lock.read_text()


def test_fetch_downloads_what_is_missing_and_drops_old_names(http_shop):
    shop, out = http_shop, http_shop.home / "artifacts"
    shop.upload(1, "--package", "other/0=app")
    shop.write_spec(["kernel", "other/0"])
    locked = shop.update()
    shop.product.run("artifacts", "fetch")
    for root in locked["other/0"]["blobs"]:
        assert (out / "blobs" / root).read_bytes() == (shop.store / "blobs" / root).read_bytes()
    assert (out / "artifact_stores/s/other").samefile(out / "blobs" / locked["other/0"]["merkle"])

    (out / "artifact_stores/s/kernel").write_text("edited")
    (out / "artifact_stores/s/mine").write_text("kept")
    shop.write_spec(["kernel"])
    shop.update()
    shop.server.requests.clear()
    shop.product.run("artifacts", "fetch")
    assert len(shop.server.requests) == 1
    expected = {b"kernel": model.File(b"kernel 1"), b"mine": model.File(b"kept")}
    assert model.read_entry(out / "artifact_stores/s") == expected


def test_a_package_manifest_is_uploaded_with_its_blobs(shop):
    shop.upload(1)
    shop.write_spec()
    meta_far, *others = shop.update()["app"]["blobs"]
    shop.store.rename(shop.home / "built")
    blobs = [
        {
            "path": "meta/" if root == meta_far else root,
            "merkle": root,
            "source_path": f"blobs/{root}",
        }
        for root in (meta_far, *others)
    ]
    manifest = {"version": "1", "blobs": blobs, "blob_sources_relative": "file"}
    (shop.home / "built/manifest.json").write_text(json.dumps(manifest))
    shutil.copy(shop.home / "built/blobs" / meta_far, shop.home / "meta.far")
    upload = ("artifacts", "upload", "store", "--package")
    assert "is missing; say where it is with --blobs" in shop.product.fails(*upload, "a=meta.far")
    shop.product.run(*upload, "a=built/manifest.json")
    assert sorted(os.listdir(shop.store / "blobs")) == sorted([meta_far, *others])


def test_fuchsias_packages_mount_with_their_subpackages(shop):
    blobs = shared_file("data/fuchsia-packages/blobs")
    given = [f"--package={name}/0={blobs / root}" for name, root in PACKAGES.items()]
    shop.product.run("artifacts", "upload", "store", *given)
    assert sorted(os.listdir(shop.store / "blobs")) == sorted(os.listdir(blobs))
    shop.write_spec([f"{name}/0" for name in PACKAGES])
    shop.update()
    mounted = shop.product.mount(shop.source)
    named = "superpackage/0/subpackages/named_subpackage"
    places = {name: f"{name}/0" for name in PACKAGES} | {
        "named_subpackage": named,
        "anonymous_subpackage": f"{named}/subpackages/anon_subpackage_of_namedsubpkg",
    }
    for name, place in places.items():
        for path, text in (("bin/{}", "binary"), ("lib/{}", "lib"), ("meta/{}.cm", "cm")):
            assert (mounted / "s" / place / path.format(name)).read_text() == f"{text} {name}"


@pytest.mark.parametrize("kind", ["local", "tuf"])
def test_pdk_fixtures_select_what_their_golden_locks_have(shop, stack, kind):
    url = stack(DirectoryServer(shop.home)).url
    prefix = "tuf_" if kind == "tuf" else ""
    (shop.home / "targets").mkdir()
    for path in shared_file(f"data/pdk-{kind}").iterdir():
        name = path.name.replace("tuf_artifact_groups", "targets/artifact_groups")
        (shop.home / name).write_text(path.read_text().replace("tuf_repo_url", url))
    ours = shop.update(f"{prefix}artifact_spec.json", "--allow-unsigned").values()
    golden = json.loads((shop.home / f"golden_{prefix}artifact_lock.json").read_text())["artifacts"]
    for entry in ours:
        entry["artifact_store"].pop("path", None)
    # Their blobs are not to be had.
    assert list(ours) == [entry | {"blobs": []} for entry in golden]
