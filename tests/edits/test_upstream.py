import json
import os
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.edits.conftest import TREE
from tests.support import model
from tests.support.environment import require, wait_until
from tests.support.git import Repository
from tests.support.model import File

NEW = File(b"upstream\n")
MINE = File(b"mine\n")


@pytest.fixture(params=["daemon", "kernel"])
def overlay(request):
    require(request.param == "daemon" or os.geteuid() == 0, "root")
    return request.param


def named(done):
    return [line.split()[-1] for line in done.stdout.decode().splitlines()[1:]]


def test_refresh_beneath_edits(mount, product, repository):
    mounted = mount()
    assert model.differences(mounted.path, TREE) == []
    assert not (mounted / "dir/added").exists()
    kept = os.stat(mounted / "dir/link", follow_symlinks=False)
    for name in ("a", "dir/mine", "both"):
        (mounted / name).write_bytes(MINE.data)
    os.unlink(mounted / "b")
    edited_ns = os.stat(mounted / "both").st_mtime_ns
    folder = {b"c": NEW, b"added": NEW, b"link": TREE[b"dir"][b"link"]}
    repository.commit({b"a": NEW, b"b": NEW, b"both": NEW, b"dir": folder, b"other": NEW})
    assert named(product.run("refresh", mounted.path)) == ["a", "b", "both"]
    expected = {b"a": MINE, b"both": MINE, b"dir": folder | {b"mine": MINE}, b"other": NEW}
    assert model.differences(mounted.path, expected) == []
    assert os.stat(mounted / "dir/c").st_mtime_ns > edited_ns
    assert os.stat(mounted / "dir/link", follow_symlinks=False) == kept
    assert named(product.run("refresh", mounted.path)) == []
    (mounted / "a").write_bytes(b"merged")
    mounted.unmount()
    assert mount().status()["changed_upstream"] == ["b", "both"]


@pytest.mark.parametrize("how", ["refresh", "unmount", "kill"])
def test_what_was_moved_outlives_its_origin(mount, product, repository, how):
    mounted = mount()
    os.rename(mounted / "a", mounted / "renamed")
    os.rename(mounted / "dir", mounted / "moved")
    repository.commit({b"a": NEW, b"b": NEW})
    if how == "refresh":
        assert named(product.run("refresh", mounted.path)) == ["a", "dir", "moved", "renamed"]
    else:
        mounted.send(signal.SIGKILL if how == "kill" else signal.SIGTERM)
        mount()
    expected = {b"renamed": TREE[b"a"], b"moved": TREE[b"dir"], b"b": NEW}
    assert model.differences(mounted.path, expected) == []


def test_a_file_that_is_open_during_a_refresh_can_be_written(mount, product, repository):
    mounted = mount()
    with open(mounted / "a", "ab", 0) as file:
        repository.commit(TREE | {b"a": NEW})
        product.run("refresh", mounted.path)
        assert (mounted / "a").read_bytes() == NEW.data
        file.write(b"mine")
    wait_until(lambda: (mounted / "a").read_bytes() == b"one\ntwo\nmine", "the edit to show")


def test_refresh_of_a_config(product, repository, url):
    repository.commit(TREE)
    (product.home / "config.toml").write_text(f'[sources]\nrepo = "{url}"\n')
    options = "--config", "config.toml", "--writable", "edits", "--overlay", "daemon"
    mounted = product.mount(*options)
    (mounted / "repo/a").write_bytes(MINE.data)
    os.rename(mounted / "repo/b", mounted / "b")
    repository.commit(TREE | {b"a": NEW, b"b": NEW, b"new": NEW})
    assert named(product.run("refresh", mounted.path)) == ["b", "repo/a", "repo/b"]
    assert (mounted / "repo/new").read_bytes() == NEW.data
    assert (mounted / "b").read_bytes() == b"bee\n"
    (mounted / "repo/new").write_bytes(MINE.data)
    mounted.send(signal.SIGKILL)
    repository.commit(TREE | {b"a": NEW, b"b": NEW, b"new": File(b"newer")})
    said = product.run("mount", *options, mounted.path).stderr.decode()
    product.run("unmount", mounted.path)
    assert [line.split()[1] for line in said.splitlines()] == ["repo/new"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_later_mount_names_what_changed_upstream(mount, product, repository, overlay, number):
    mounted = mount(overlay)
    for name in ("a", "b", "dir/c", "new"):
        (mounted / name).write_bytes(MINE.data)
    os.rename(mounted / "other", mounted / "moved")
    mounted.send(number)
    repository.commit(TREE | {b"a": NEW, b"dir": {b"unrelated": NEW}})
    mounted = mount(overlay)
    assert mounted.status()["changed_upstream"] == ["a", "dir/c"]
    assert b"has changed beneath a, dir/c" in product.run("status", mounted.path).stdout
    assert b"M a  (changed upstream)\nM b\n" in product.run("diff", mounted.path).stdout
    assert model.differences(mounted / "moved", TREE[b"other"]) == []
    (mounted / "a").write_bytes(b"merged by hand")
    assert mounted.status()["changed_upstream"] == ["dir/c"]
    assert b"M a\nM b\n" in product.run("diff", mounted.path).stdout
    os.rename(mounted / "dir", mounted / "elsewhere")
    (mounted / "dir").symlink_to(mounted / "elsewhere")  # The daemon must not follow it.
    assert mounted.status()["changed_upstream"] == []


def test_a_moved_directory_stays_marked_after_a_temporary_file(mount, repository):
    mounted = mount()
    os.rename(mounted / "dir", mounted / "moved")
    mounted.unmount()
    repository.commit({name: each for name, each in TREE.items() if name != b"dir"})
    mounted = mount()
    assert "moved" in (marked := mounted.status()["changed_upstream"])
    (mounted / "moved/.swap").touch()
    (mounted / "moved/.swap").unlink()
    assert mounted.status()["changed_upstream"] == marked


def test_a_local_directory_that_changes_between_mounts(mount, product):
    source = (model.write(TREE, product.home / "source"),)
    mounted = mount(source=source)
    os.rename(mounted / "a", mounted / "renamed")
    (mounted / "b").write_bytes(MINE.data)
    mounted.unmount()
    (source[0] / "a").write_bytes(NEW.data)
    assert mount(source=source).status()["changed_upstream"] == ["a"]
    assert (mounted / "renamed").read_bytes() == TREE[b"a"].data


def test_another_source_gets_a_warning(mount, product, served, host, overlay):
    Repository(served / "another.git").commit({b"x": NEW})
    mounted = mount(overlay)
    (mounted / "a").write_bytes(MINE.data)
    mounted.unmount()
    options = f"{host.url}/another.git", "--writable", "edits", "--overlay", overlay
    said = product.run("mount", *options, mounted.path, "--exec", "true").stderr.decode()
    assert f"made over {host.url}/repo.git, and are now laid over {host.url}/another.git" in said


def test_a_stub_never_shows_other_bytes(mount, served, host):
    Repository(served / "another.git").commit({b"a": NEW})
    mounted = mount()
    os.rename(mounted / "a", mounted / "renamed")
    mounted.unmount()
    mounted = mount(source=(f"{host.url}/another.git",))
    with pytest.raises(OSError, match="Input/output error"):
        (mounted / "renamed").read_bytes()
    mounted.unmount()
    assert (mount() / "renamed").read_bytes() == TREE[b"a"].data


def test_a_newer_state_is_refused(mount, product, url):
    mount().unmount()
    state = product.home / "edits/state.json"
    state.write_text(json.dumps(json.loads(state.read_text()) | {"version": 2}))
    assert "from a newer fsmount" in product.mount_fails(url, "--writable", "edits")


def test_diff_lists_and_patches(mount, product, overlay):
    mounted = mount(overlay)
    script = """
        echo three >> a; printf 'no newline' > 'new file'; chmod +x b; touch dir/c; mkdir empty
        mv dir/deep dir/moved; rm -r other; ln -sf ../a dir/link; echo x > "$(printf 'odd\\tname')"
    """
    subprocess.run(["sh", "-ec", script], cwd=mounted.path, check=True)
    assert product.run("diff", mounted.path).stdout.decode().splitlines() == [
        "M a",
        "M b",
        "M dir/link",
        "R dir/deep/d -> dir/moved/d",
        "A empty/",
        "A new file",
        "A odd\\tname",
        "D other/e",
    ]
    assert product.run("diff", mounted / "other").stdout == b"D other/e\n"
    copy, patch = model.write(TREE, product.home / "copy"), product.run("diff", "-p", mounted.path)
    subprocess.run(["git", "apply"], input=patch.stdout, cwd=copy, check=True)
    os.rmdir(mounted / "empty")
    assert model.differences(copy, model.read_entry(mounted.path)) == []


@pytest.mark.parametrize("writer", ["overlay", "fuse-overlayfs", "whiteout files"])
def test_the_marks_of_other_overlays(mount, product, overlay, writer):
    """As release 0.1.0 had them written, with no state beside them."""
    require(os.geteuid() == 0 and shutil.which("fuse-overlayfs"), "root, with fuse-overlayfs")
    edits = model.write({b"upper": {}, b"work": {}, b"lower": {}}, product.home / "edits")
    model.write(TREE, product.home / "source")
    top, options = product.new_mount_point(), "lowerdir=../source,upperdir=upper,workdir=work"
    command = ["fuse-overlayfs", "-o", options, top]
    if writer == "overlay":
        command = ["mount", "-t", "overlay", "-o", f"{options},redirect_dir=on", "none", top]
    env = {"FUSE_OVERLAYFS_DISABLE_OVL_WHITEOUT": "1"} if writer == "whiteout files" else {}
    subprocess.run(command, cwd=edits, env=os.environ | env, check=True)
    script = "rm a; rm -r other; mkdir other; echo f > other/f; mv dir/deep dir/up; mv dir z"
    script += "; touch .wh.b" * (writer == "overlay")
    subprocess.run(["sh", "-ec", script], cwd=top, check=True)
    expected = model.read_entry(top)
    subprocess.run(["umount", top], check=True)
    assert model.differences(mount(overlay).path, expected) == []


def test_no_write_is_lost_to_a_refresh(mount, product, repository):
    def version(number):
        return {b"d": {b"%d" % n: File(b"%d %d\n" % (n, number)) for n in range(60)}}

    def edit():
        for n in range(60):
            with open(mounted / f"d/{n}", "ab") as file:
                file.write(b"mine")
            os.rename(mounted / f"d/{n}", mounted / f"d/{n}.new")
            for _ in range(20):
                (mounted / "d/scratch").write_bytes(b"x")

    repository.commit(version(0))
    mounted = mount()
    with ThreadPoolExecutor() as pool:
        editing, number = pool.submit(edit), 0
        while not editing.done():
            repository.commit(version(number := number + 1))
            product.run("refresh", mounted.path)
        editing.result()
    assert set(os.listdir(mounted / "d")) == {"scratch", *(f"{n}.new" for n in range(60))}
    for n in range(60):
        assert re.fullmatch(rb"%d \d+\nmine" % n, (mounted / f"d/{n}.new").read_bytes())


def test_edits_go_on_while_the_origin_is_stalled(mount, host):
    mounted = mount()
    host.is_stalled, asked = True, len(host.requests)
    with subprocess.Popen(["cat", mounted / "a"]) as reader:
        wait_until(lambda: len(host.requests) > asked, "the fetch to begin")
        (mounted / "new").write_bytes(MINE.data)
        assert (mounted / "new").read_bytes() == MINE.data
        reader.kill()


def test_diff_knows_a_renamed_file_that_had_been_read(mount, product):
    mounted = mount()
    assert model.differences(mounted.path, TREE) == []
    subprocess.run("mv a z; rm b; echo BEE > new", shell=True, cwd=mounted.path, check=True)
    assert product.run("diff", mounted.path).stdout == b"D b\nA new\nR a -> z\n"
    copy, patch = model.write(TREE, product.home / "copy"), product.run("diff", "-p", mounted.path)
    subprocess.run(["git", "apply"], input=patch.stdout, cwd=copy, check=True)
    assert model.differences(copy, model.read_entry(mounted.path)) == []
