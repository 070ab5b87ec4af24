"""A disk that is smaller than the cache's limit, or that others fill, fails no read."""

import io
import os
import tarfile
import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest

from cas.cache.store import Cache
from tests.cache.test_store import churn, fill
from tests.support import model
from tests.support.disk import Disk
from tests.support.environment import wait_until
from tests.support.file_server import FileServer
from tests.support.git import Repository
from tests.support.model import MIB, File, noise

TREE = {b"%02d" % number: File(noise(1_000_000, number)) for number in range(30)}
FEW = dict(list(TREE.items())[:8])


@pytest.fixture
def disk(tmp_path, stack):
    return stack(Disk(tmp_path / "disk", 20 * MIB))


@pytest.fixture
def mount(disk, product):
    return partial(product.mount, "--cache-dir", disk / "cache", "--timeout", "10")


def zipped(tree):
    with zipfile.ZipFile(output := io.BytesIO(), "w") as archive:
        for name, file in tree.items():
            archive.writestr(name.decode(), file.data)
    return output.getvalue()


def tarred(tree):
    with tarfile.open(fileobj=(output := io.BytesIO()), mode="w:gz", compresslevel=1) as archive:
        for name, file in tree.items():
            (info := tarfile.TarInfo(name.decode())).size = len(file.data)
            archive.addfile(info, io.BytesIO(file.data))
    return output.getvalue()


@pytest.fixture
def publish(repository, url, server, stack):
    def publish(kind, tree):
        if kind == "git":
            return repository.commit(tree) and [url]
        if kind == "reapi":
            return server.publish(tree)
        data = zipped(tree) if kind == "zip" else tarred(tree)
        return [stack(FileServer(ranges=False)).add(f"a.{kind}", data)]

    return publish


@pytest.mark.parametrize("kind", ["git", "reapi", "tgz"])
def test_a_tree_larger_than_the_disk(mount, publish, kind):
    mounted = mount(*publish(kind, TREE))
    assert model.differences(mounted.path, TREE) == []
    assert mounted.status()["errors"] == 0


@pytest.mark.parametrize("kind", ["git", "zip"])
def test_room_is_made_for_what_takes_most_of_the_disk(mount, publish, disk, kind):
    fill(disk / "cache", churn(0, 20 * MIB))
    tree = {b"large": File(noise(10 * MIB))}
    assert model.differences(mount(*publish(kind, tree)).path, tree) == []


@pytest.mark.parametrize("kind", ["git", "reapi", "zip"])
def test_a_file_larger_than_the_disk(mount, publish, kind):
    tree = {b"large": File(noise(17 * MIB))}
    assert model.differences(mount(*publish(kind, tree)).path, tree) == []


@pytest.mark.parametrize("kind", ["git", "reapi", "tgz", "zip"])
def test_a_disk_that_is_full_before_there_is_a_cache(mount, publish, disk, kind):
    disk.fill()
    mounted = mount(*publish(kind, FEW))
    assert model.differences(mounted.path, FEW) == []
    mounted.unmount()


@pytest.mark.parametrize("cached", [0, 8 * MIB])
def test_others_fill_the_disk_under_a_mount(mount, disk, served, repository, url, cached):
    fill(disk / "cache", churn(0, cached))
    inner = {b"file": File(b"in a submodule")}
    tree = FEW | {b".gitmodules": File(b'[submodule "m"]\npath = m\nurl = ../inner.git\n')}
    repository.commit(tree, {"m": Repository(served / "inner.git").commit(inner)})
    mounted = mount(url)
    for name, file in FEW.items():
        disk.fill()
        assert (mounted / name).read_bytes() == file.data
    disk.fill()
    assert model.differences(mounted / "m", inner) == []


def test_a_full_disk_costs_an_offline_reader_nothing(mount, publish, disk, product):
    source = publish("git", FEW)
    product.run("get", *source, "-o", "copy", "--cache-dir", disk / "cache")
    disk.fill()
    for _ in range(2):
        mounted = mount(*source, "--offline")
        assert model.differences(mounted.path, FEW) == []
        mounted.unmount()


def test_the_cache_leaves_some_of_its_disk_free_and_keeps_the_newest(tmp_path, stack):
    disk = stack(Disk(tmp_path / "disk", 64 * MIB))
    whole = os.statvfs(disk.path).f_bavail
    with Cache(disk / "cache"):  # Another process, which lets go of dropped segments only later.
        fill(disk / "cache", churn(0, 70 * MIB))
    records = list(churn(1, 20 * MIB))
    fill(disk / "cache", records)
    wait_until(lambda: os.statvfs(disk.path).f_bavail > whole // 9, "the disk's accounts")
    with Cache(disk / "cache") as cache:
        assert cache.size < 64 * MIB < cache.limit
        assert all(cache.get(key) == value for key, value in records)


def test_a_folder_in_memory_is_private_and_outlives_nobody(disk):
    with Cache(disk / "cache") as cache, ExitStack() as exits:
        disk.fill()
        first = exits.enter_context(cache.folders.scratch())
        assert (first.parent, first.stat().st_mode & 0o777) == (Path("/dev/shm"), 0o700)
        (left := first.with_name(f"{first.name}0")).mkdir()  # As by a process that was killed.
        second = exits.enter_context(cache.folders.kept("clone"))
        assert (first.exists(), left.exists()) == (True, False)
    assert not first.exists()
    assert not second.exists()
