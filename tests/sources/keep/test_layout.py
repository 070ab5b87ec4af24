"""A whole cluster, laid out as by arv-mount, and arv-mount's command line."""

import json
import os
import subprocess
from types import SimpleNamespace

import pytest

from tests.support import model
from tests.support.arvados import Arvados
from tests.support.environment import FSMOUNT, require, wait_until
from tests.support.fake_keep import USER, locator
from tests.support.model import File
from tests.support.product import Mounted, mounts_below

TREE = {b"a": File(b"first", True), b"d": {b"b": File(b"second", True)}}


@pytest.fixture
def known(cluster):
    record, manifest = cluster.api.record, cluster.store(TREE)
    project = record("j7d0g", "study")
    collection = record("4zz18", "reads 1/2", project, manifest)
    record("4zz18", "é", record("j7d0g", "..", project), manifest)
    for number in range(16):
        record("4zz18", f"run {number}", manifest=b"")
    other = record("tpzed", None, "", first_name="Other", last_name="Account")
    record("4zz18", "theirs", record("j7d0g", "lent", other, is_shared=True), manifest)
    record("j7d0g", "orphan", "zzzzz-tpzed-unreadable00000", is_shared=True)
    for number in range(9):
        record("o0j2j", f"tag {number}", link_class="tag", head_uuid=collection)
    return SimpleNamespace(project=project, collection=collection, hash=locator(manifest).decode())


@pytest.fixture
def arv(product, cluster):
    def run(*arguments):
        command = [FSMOUNT.with_name("fsmount-arv-mount"), *arguments]
        env = product.environment | cluster.env
        return subprocess.run(command, env=env, capture_output=True, text=True, cwd=product.home)

    return run


def contents(path):
    tree = model.read_entry(path)
    return {
        p: isinstance(e, File) and (p.endswith(b"README") or e.data) for p, e in model.walk(tree)
    }


def test_the_paths_are_those_of_arv_mount(product, cluster, known, stack):
    theirs = stack(Arvados(product.home, cluster.env)).mount()
    ours = product.mount("keep:", env=cluster.env)
    assert cluster.api.manifests_sent == 0
    found = contents(ours.path)
    assert found[b"home/study/reads 1_2/d/b"] == b"second"
    assert found[b"shared/Other Account/lent/theirs/a"] == b"first"
    # arv-mount asks for one page of tags.
    assert {
        p: v for p, v in found.items() if not p.startswith((b"by_tag/tag 7", b"by_tag/tag 8"))
    } == contents(theirs)
    assert found[f"by_tag/tag 8/{known.collection}/a".encode()] == b"first"
    for name in vars(known).values():
        assert contents(ours / f"by_id/{name}") == contents(theirs / f"by_id/{name}")
    wait_until(lambda: len(os.listdir(ours / "by_id")) == 4, "by_id to list what was named")
    assert sorted(os.listdir(ours / "by_id")) == sorted(os.listdir(theirs / "by_id"))
    for path in ("home", "home/study", f"by_id/{known.collection}", f"by_id/{known.hash}"):
        name = ".arvados#project" if "home" in path else ".arvados#collection"
        mine, real = (json.loads((root / path / name).read_bytes()) for root in (ours.path, theirs))
        for key in ("uuid", "portable_data_hash"):
            assert mine.get(key) == real.get(key)
    assert mine["manifest_text"] == cluster.manifest.decode()
    for absent in ("junk", known.hash + "0", known.collection[:-1] + "z", known.project[:-1] + "z"):
        assert not (ours / f"by_id/{absent}").exists()


def test_a_project_follows_changes_and_is_there_offline(product, cluster, known):
    source = f"keep:{known.project}"
    mounted = product.mount(source, "--max-staleness", "1", env=cluster.env)
    assert os.stat(mounted / "reads 1_2").st_mtime_ns == 1580608922_123456000
    assert model.differences(mounted / "reads 1_2", TREE) == []
    changed = {b"c": File(b"changed", True)}
    added = cluster.api.record("4zz18", "added", known.project, cluster.store(changed))
    cluster.api.collections[known.collection] = cluster.api.collections[added]
    cluster.api.records = {k: v for k, v in cluster.api.records.items() if v.get("name") != ".."}
    wait_until(lambda: sorted(os.listdir(mounted.path)) == ["added", "reads 1_2"], "the listing")
    wait_until(lambda: os.listdir(mounted / "reads 1_2") == ["c"], "the collection")
    seen = contents(mounted.path)
    assert seen == {
        b"added": False,
        b"added/c": b"changed",
        b"reads 1_2": False,
        b"reads 1_2/c": b"changed",
    }
    mounted.unmount()
    cluster.api.records.clear()
    assert contents(product.mount(source, "--offline", env=cluster.env).path) == seen


def test_awkward_projects(product, cluster, known):
    api = cluster.api
    api.config["Collections"]["ForwardSlashNameSubstitution"] = "%2F"
    twin = api.record("4zz18", "study", manifest=b"")
    loop = api.record("j7d0g", "loop", group_class="filter")
    api.records[f"alias-{loop}"] = api.records[loop] | {"owner_uuid": loop}
    listed = product.run("ls", "-R", "keep:home", env=cluster.env).stdout.decode()
    assert f"study ({twin})" in listed
    assert "study/reads 1%2F2/a" in listed
    assert "loop/loop" in listed
    assert "loop/loop/loop" not in listed
    inside = product.run("cat", f"keep:by_id/{known.collection}/d", "b", env=cluster.env)
    assert inside.stdout == b"second"
    wrong = cluster.env | {"ARVADOS_API_TOKEN": "wrong"}
    assert "check ARVADOS_API_TOKEN" in product.mount_fails("keep:", env=wrong)
    assert "has no project" in product.mount_fails(f"keep:{USER[:-1]}z", env=cluster.env)


@pytest.mark.parametrize(
    ("flags", "path"),
    [
        ("--all --read-only --retries 3", "home/study/reads 1_2/a"),
        ("--collection {hash}", "a"),
        ("--project={project} --fsns -", "reads 1-2/a"),
        ("--home --refresh-time 5", "study/reads 1_2/a"),
        ("--shared", "Other Account/lent/theirs/a"),
        ("--by-id", "by_id/{collection}/a"),
        ("--by-pdh", "{hash}/a"),
        ("--by-tag", "tag 0/{collection}/a"),
        ("--mount-by-pdh p --mount-home h", "p/{hash}/a"),
    ],
)
def test_the_modes_of_arv_mount(product, known, arv, flags, path):
    at = product.new_mount_point()
    done = arv(
        *flags.format(**vars(known)).split(), at, "--exec", "cat", at / path.format(**vars(known))
    )
    assert (done.stdout, done.stderr, done.returncode) == ("first", "", 0)
    assert not os.path.ismount(at)


def test_the_mount_point_may_follow_the_command(product, known, arv):
    at = product.new_mount_point()
    done = arv("--collection", known.hash, "--refresh-time=0", "--exec", "cat", at / "a", "--", at)
    assert (done.stdout, done.stderr) == ("first", "")


def test_replacing_and_unmounting(product, cluster, known, arv, stack):
    at = stack(Arvados(product.home, cluster.env)).mount("--home")
    assert arv("--by-pdh", "--replace", at).returncode == 0
    assert not (at / known.collection).exists()
    assert arv("--collection", known.hash, "--replace", at).returncode == 0
    assert model.differences(Mounted(product, at).path, TREE) == []
    assert arv("--unmount-all", product.home).returncode == 0
    assert mounts_below(product.home) == []


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--read-write --mount-tmp tmp0 --mount-tmp tmp1", "--mount-tmp is not supported"),
        ("--mount-tmp t", "store files with 'fsmount keep put'"),
        ("--home --mount-shared s", "cannot be combined"),
        ("--collection home", "does not name a collection"),
    ],
)
def test_what_cannot_be_translated_is_refused(arv, flags, cause):
    done = arv(*flags.split(), "mnt")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert cause in done.stderr


@pytest.mark.parametrize(
    "flags",
    [
        "--allow-other --disk-cache --disk-cache-dir . --file-cache 2147483648"
        " --mount-by-pdh by_id --disable-event-listening",
        "--ram-cache --file-cache 268435456 --mount-by-id by_id",
    ],
)
def test_the_steps_of_crunch(product, cluster, known, arv, flags):
    """As in lib/crunchrun/crunchrun.go of Arvados."""
    require(os.geteuid() == 0 or "allow-other" not in flags, "root")
    at = product.new_mount_point()
    assert arv("--version").returncode == 0
    always = "--foreground --read-write --storage-classes default,hot --crunchstat-interval=10"
    words = f"{always} {flags} --mount-by-id by_uuid".split()
    with subprocess.Popen(
        [FSMOUNT.with_name("fsmount-arv-mount"), *words, at],
        env=product.environment | cluster.env,
        cwd=product.home,
        stderr=subprocess.PIPE,
    ) as process:
        try:
            wait_until((at / "by_id/README").exists, "the mount")
            assert model.differences(at / "by_id" / known.hash, TREE) == []
            assert (at / "by_uuid" / known.collection / "a").read_bytes() == b"first"
            with pytest.raises(OSError, match="Read-only file system"):
                (at / "by_uuid" / known.collection / "image.sif").touch()
            assert arv("--unmount-timeout=8", "--unmount", at).returncode == 0
            assert b"--read-write is ignored" in process.communicate(timeout=9)[1]
        finally:
            process.terminate()
    assert process.returncode == 0
    at.rmdir()


def test_a_cluster_is_shown_as_before_after_a_crash(product, cluster, known, stack):
    mounted = product.mount("keep:", "--max-staleness", "1", env=cluster.env)
    places = "home/study/reads 1_2", f"by_id/{known.collection}", f"by_id/{known.hash}"
    folders = [os.open(mounted / place / "d", os.O_RDONLY) for place in places]
    try:
        inodes = [os.stat("b", dir_fd=each).st_ino for each in folders]
        os.listdir(mounted / "shared")
        mounted.restart()  # Which also waits until the cache has the manifest.
        with cluster.api.down("refusing"):
            mounted.crash()
            assert [os.listdir(each) for each in folders] == [["b"]] * 3
        assert [os.stat(mounted / place / "d/b").st_ino for place in places] == inodes
        assert [(mounted / place / "d/b").read_bytes() for place in places] == [b"second"] * 3
        cluster.api.record("4zz18", "later", known.project, manifest=b"")
        wait_until(lambda: (mounted / "home/study/later").exists(), "the new collection")
        assert mounted.status()["errors"] == 0, mounted.log()
    finally:
        for each in folders:
            os.close(each)
