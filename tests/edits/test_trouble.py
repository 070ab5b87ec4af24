"""On a full disk, or with damage, a user can still mount, read and remove."""

import os
import random
import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing, suppress
from functools import partial
from itertools import count

import pytest

from fsmount.fs.history.store import HistoryStore
from fsmount.view.marks import Mark, Record
from tests.edits.conftest import TREE
from tests.support import model
from tests.support.disk import Disk
from tests.support.environment import require, wait_until
from tests.support.model import File
from tests.support.output_service import OutputsMount
from tests.support.product import assert_unreadable

MINE = File(model.noise(100_000))


@pytest.fixture
def disk(stack, tmp_path):
    return stack(Disk(tmp_path / "disk", 8 << 20))


def use_up_blocks_and_inodes(disk):
    (disk / "inodes").mkdir()
    for number in range(os.statvfs(disk.path).f_ffree - 20):
        os.mknod(disk / f"inodes/{number}")
    disk.fill()
    with suppress(OSError):
        for number in count():
            os.mknod(disk / str(number))


@pytest.mark.parametrize(
    ("first", "second", "has_moved"),
    [
        ("daemon", "daemon", False),
        ("kernel", "kernel", False),
        ("kernel", "kernel", True),
        ("kernel", "daemon", True),
        ("daemon", "kernel", False),
    ],
)
def test_a_full_disk(disk, mount, repository, first, second, has_moved):
    mounted = mount(first, edits=disk / "edits")
    for name in "mine", "a":
        (mounted / name).write_bytes(MINE.data)
    os.rename(mounted / "other", mounted / "moved")
    mounted.send(signal.SIGKILL)
    if has_moved:
        repository.commit(TREE | {b"a": File(b"upstream")})
    use_up_blocks_and_inodes(disk)
    mounted = mount(second, edits=disk / "edits")
    assert mounted.status()["changed_upstream"] == ["a"] * has_moved
    assert (mounted / "mine").read_bytes() == (mounted / "a").read_bytes() == MINE.data
    for name in "dir/deep/d", "b", "a", "mine":  # The first two free nothing.
        os.unlink(mounted / name)
    shutil.rmtree(mounted / "dir")
    mounted.unmount()
    expected = {b"moved": TREE[b"other"]}
    assert model.differences(mount(first, edits=disk / "edits").path, expected) == []


def test_a_renamed_file_is_read_from_its_revision_on_a_full_disk(disk, mount, repository):
    repository.commit({b"large": MINE})
    mounted = mount(edits=disk / "edits")
    os.rename(mounted / "large", mounted / "renamed")
    mounted.unmount()
    repository.commit(TREE)
    disk.fill()
    for _ in range(2):
        mounted = mount(edits=disk / "edits")
        assert (mounted / "renamed").read_bytes() == MINE.data
        mounted.unmount()


@pytest.fixture
def damaged(mount, product, server):
    """Edits in and below `dir`, which neither the server nor the cache has any longer."""
    server.unimplemented.add("GetTree")
    source = *server.publish(TREE), "--timeout", "0.3"
    mounted = mount(source=source)
    (mounted / "dir/own").mkdir()
    for name in "c", "mine", "own/mine", "deep/mine":
        (mounted / "dir" / name).write_bytes(MINE.data)
    mounted.unmount()
    shutil.rmtree(product.cache)
    del server.blobs[server.add_tree(TREE[b"dir"]).hash]
    return partial(mount, source=source)


def test_the_users_files_in_a_damaged_directory(damaged, server):
    mounted = damaged()
    listed = subprocess.run(["ls", mounted / "dir"], capture_output=True)
    assert (listed.stdout.split(), listed.returncode) == ([b"c", b"deep", b"mine", b"own"], 2)
    for name in "c", "mine", "own/mine", "deep/mine":
        assert (mounted / "dir" / name).read_bytes() == MINE.data
    with pytest.raises(OSError, match="not empty"):
        os.rmdir(mounted / "dir")
    os.rename(mounted / "dir/mine", mounted / "saved")
    for name in "c", "own/mine", "deep/mine":
        os.unlink(mounted / "dir" / name)
    with server.down(), pytest.raises(OSError, match="Input/output error"):
        os.rmdir(mounted / "dir/deep")  # In an outage, nothing says that it is damaged.
    wait_until(lambda: subprocess.run(["rmdir", mounted / "dir/deep"]).returncode == 0, "rmdir")
    os.removedirs(mounted / "dir/own")
    assert sorted(os.listdir(mounted.path)) == ["a", "b", "other", "saved"]


def test_the_kernels_overlay_reads_and_removes_them_by_name(damaged):
    require(os.geteuid() == 0, "root")
    mounted = damaged("kernel")
    for name in "c", "mine":
        assert (mounted / "dir" / name).read_bytes() == MINE.data
        os.unlink(mounted / "dir" / name)


def test_a_refresh_leaves_a_damaged_revision(damaged, product, server):
    mounted = damaged()
    server.publish(TREE | {b"dir": {b"new": MINE}})
    assert b"dir/c" in product.run("refresh", mounted.path).stdout
    assert sorted(os.listdir(mounted / "dir")) == ["c", "deep", "mine", "new", "own"]


def test_an_empty_source_shows_the_edits_and_loses_none(mount, product):
    mounted = mount()
    (mounted / "dir/mine").write_bytes(MINE.data)
    os.rename(mounted / "a", mounted / "renamed")
    os.unlink(mounted / "b")
    expected = model.read_entry(mounted.path)
    mounted.unmount()
    mounted = mount(source=[model.write({}, product.home / "empty")])
    assert model.read_entry(mounted / "dir") == {b"mine": MINE}
    mounted.unmount()
    assert model.differences(mount().path, expected) == []


def test_a_staged_output_that_the_server_has_lost_can_be_removed(product, server):
    outputs = OutputsMount(product, server.remote)
    digest = server.add_blob(b"staged")
    (build := outputs.start()).stage({"bin/staged": b"staged"})
    (build / "bin/local").write_bytes(MINE.data)
    outputs.daemon.unmount()
    del server.blobs[digest.hash]
    outputs.mount()
    assert_unreadable(build / "bin/staged")
    assert (build / "bin/local").read_bytes() == MINE.data
    shutil.rmtree(build / "bin")
    assert os.listdir(build.path) == []


def test_outputs_on_a_full_disk_with_a_damaged_record(disk, product, server):
    outputs = OutputsMount(product, server.remote, "--writable", disk / "outputs")
    server.add_blob(b"staged")
    (build := outputs.start()).stage({"bin/staged": b"staged"})
    (build / "local").write_bytes(MINE.data)
    outputs.daemon.unmount()
    (disk / "outputs/outputs.json").write_bytes(bytes(50))
    use_up_blocks_and_inodes(disk)
    outputs.mount()
    expected = {b"bin/staged": b"staged", b"local": MINE.data}
    assert model.files(model.read_entry(build.path)) == expected
    os.unlink(build / "bin/staged")
    outputs.clean("tree")
    assert os.listdir(outputs.path) == []


@pytest.mark.parametrize(
    ("overlay", "damage"),
    [
        ("daemon", lambda text: b""),
        ("daemon", lambda text: text.replace(b'"qualifiers": {}', b'"qualifiers": 7')),
        ("kernel", lambda text: text[: len(text) // 2] + b"\xff" * 99),
    ],
)
def test_damaged_records(mount, product, overlay, damage):
    require(overlay == "daemon" or os.geteuid() == 0, "root")
    mounted = mount(overlay)
    (mounted / ".wh.b").touch()
    os.rename(mounted / "a", mounted / "renamed")
    os.rename(mounted / "dir", mounted / "moved")
    mounted.unmount()
    for name in "state.json", "times.sqlite":
        (path := product.home / "edits" / name).write_bytes(damage(path.read_bytes()))
    mounted = mount(overlay)
    os.unlink(mounted / "other/e")
    expected = {b"renamed": TREE[b"a"], b"moved": TREE[b"dir"], b"b": TREE[b"b"], b"other": {}}
    assert model.differences(mounted.path, expected | {b".wh.b": File(b"")}) == []
    assert (product.home / "edits/state.json.damaged").exists()


def test_no_damage_to_the_times_makes_their_store_fail(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    records = {n: (Record(Mark(n, n, 5, 6), {7: Mark(8, 9, 10, 11)}), True) for n in range(1, 9)}
    generator, path = random.Random(0), tmp_path / "times.sqlite"

    def use():
        with closing(HistoryStore(tmp_path / "mount", path)) as store:
            store.open()
            found = list(map(store.load, records))
            store.save(records, durably=False)
            assert store.lost_ns + 1
        return found

    use()
    whole = path.read_bytes()
    used = [offset for offset, byte in enumerate(whole) if byte]
    for _ in range(150):
        damaged = bytearray(whole)
        damaged[generator.choice(used)] ^= 1 << generator.randrange(8)
        path.write_bytes(damaged)
        use()
    path.write_bytes(whole)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE records SET own = x'00'")
    assert use() == [None] * len(records)
