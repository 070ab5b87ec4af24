"""What was renamed keeps its content through failures that pass, and never just looks empty."""

import os
import shutil

import pytest

from tests.edits.conftest import TREE
from tests.support import model
from tests.support.environment import require
from tests.support.model import File
from tests.support.product import assert_unreadable

NEW = File(b"upstream\n")
KEPT = {b"renamed": TREE[b"a"], b"moved": TREE[b"dir"]}


def rename_and_unmount(mounted, below=""):
    os.rename(mounted / below / "a", mounted / below / "renamed")
    os.rename(mounted / below / "dir", mounted / below / "moved")
    os.chmod(mounted / below / "b", 0o755)
    mounted.unmount()


@pytest.mark.parametrize("mounts_again", [False, True])
def test_an_outage_makes_us_forget_nothing(product, server, mounts_again):
    options = "--writable", "edits", "--overlay", "daemon", "--timeout", "0.3"
    source = server.publish(TREE)
    rename_and_unmount(product.mount(*source, *options))
    server.publish({b"a": NEW, b"b": NEW})
    product.run("ls", *source)
    with server.down():
        mounted = product.mount(*source, *options)
        with pytest.raises(OSError, match="Input/output error"):
            (mounted / "renamed").read_bytes()
        if mounts_again:
            mounted.unmount()
    if mounts_again:
        server.publish({b"b": File(b"later still")})
        mounted = product.mount(*source, *options)
    expected = KEPT | {b"b": File(b"bee\n", executable=True)}
    assert model.differences(mounted.path, expected) == []
    assert mounted.status()["changed_upstream"] == ["a", "b", "dir", "moved", "renamed"]


def test_a_refusal_makes_us_forget_nothing(mount, product, repository, host):
    blob = repository.git("rev-parse", "HEAD:a").encode()
    rename_and_unmount(mount())
    repository.commit({b"b": TREE[b"b"]})
    host.refused = blob
    mount().unmount()
    host.refused = None
    assert (mount() / "renamed").read_bytes() == TREE[b"a"].data
    assert '"earlier": []' in (product.home / "edits/state.json").read_text()


def test_a_source_of_a_config_that_comes_back_after_the_mount(product, repository, url, host):
    repository.commit(TREE)
    (product.home / "config.toml").write_text(f'[sources]\nrepo = "{url}"\n')
    options = "--config", "config.toml", "--writable", "edits", "--overlay", "daemon"
    rename_and_unmount(product.mount(*options), "repo")
    repository.commit({b"a": NEW, b"b": TREE[b"b"]})
    host.authorization = "something else"
    mounted = product.mount(*options, "--cache-dir", "empty")
    host.authorization = None
    product.run("refresh", mounted.path)
    assert "repo/a" in mounted.status()["changed_upstream"]
    for name, entry in KEPT.items():
        assert model.read_entry(mounted / "repo" / name.decode()) == entry


@pytest.mark.parametrize("overlay", ["daemon", "kernel"])
def test_a_moved_directory_that_a_local_source_has_lost(product, overlay):
    require(overlay == "daemon" or os.geteuid() == 0, "root")
    source = model.write(TREE, product.home / "source")
    mounted = product.mount(source, "--writable", "edits", "--overlay", overlay)
    os.rename(mounted / "dir", mounted / "moved")
    (mounted / "moved/deep/mine").write_bytes(b"mine")
    mounted.unmount()
    shutil.rmtree(source / "dir")
    if overlay == "kernel":
        options = "--writable", "edits", "--overlay", overlay, mounted.path
        refused = product.run("mount", source, *options, check=False)
        assert (refused.returncode, b"'moved' cannot be read" in refused.stderr) == (1, True)
    mounted = product.mount(source, "--writable", "edits")
    for name in "moved", "moved/deep":
        assert_unreadable(mounted / name)
    with pytest.raises(OSError, match="Input/output error"):
        os.stat(mounted / "moved/c")
    with os.scandir(mounted / "moved/deep") as entries:
        assert next(entries).name == "mine"
    os.rename(mounted / "moved", mounted / "again")
    mounted.unmount()
    model.write(TREE[b"dir"], source / "dir")
    mounted = product.mount(source, "--writable", "edits", "--overlay", "daemon")
    assert (mounted / "again/deep/d").read_bytes() == b"dee\n"
    mounted.unmount()
    shutil.rmtree(source / "dir")
    mounted = product.mount(source, "--writable", "edits")
    os.rename(mounted / "again/deep/mine", mounted / "mine")
    os.removedirs(mounted / "again/deep")
    assert sorted(os.listdir(mounted.path)) == ["a", "b", "mine", "other"]
