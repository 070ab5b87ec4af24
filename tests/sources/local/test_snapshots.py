"""Local paths that stall, that lead back into the mount, or that are made anew."""

import os
import shutil
import signal
import subprocess
import tarfile

import pytest

from cas.cache.store import Cache
from cas.digest import SHA256
from cas.fetching.fetcher import Fetcher
from cas.sources.local.snapshot import Snapshot
from tests.support import model
from tests.support.engine import read_all
from tests.support.model import File

TREE = {b"lib": {b"same": File(b"same")}, b"version": File(b"1")}


def mount_sources(product, *options, **sources):
    lines = "".join(f'{name} = "{text}"\n' for name, text in sources.items())
    (product.home / "config.toml").write_text(f"[sources]\n{lines}")
    return product.mount("--config", "config.toml", *options)


def run(*command):
    return subprocess.run(command, capture_output=True, timeout=30)


@pytest.mark.parametrize(
    "text",
    ["{}/lib", "{}/version", "git+{}", "manifest:{}/version", "artifacts:{}/lib", "cnb:oci:{}/lib"],
)
def test_only_the_source_on_a_stalled_filesystem_waits(product, tmp_path, text):
    below = product.mount(model.write(TREE, tmp_path / "below"))
    well = model.write(TREE, tmp_path / "well")
    mounted = mount_sources(product, "--timeout", 3, stalled=text.format(below.path), well=well)
    assert os.listdir(mounted / "well")
    os.kill(below.pid, signal.SIGSTOP)
    try:
        with subprocess.Popen(["ls", mounted / "stalled"], stderr=subprocess.PIPE) as listing:
            while listing.poll() is None:
                assert run("cat", mounted / "well/lib/same").stdout == b"same"
            assert b"Input/output error" in listing.stderr.read()
        assert "did not answer" in mounted.status()["sources"]["stalled"]["last_error"]
    finally:
        os.kill(below.pid, signal.SIGCONT)


def test_a_source_may_lead_into_its_own_mount(product, tmp_path):
    well = model.write(TREE, tmp_path / "well")
    links = {name: tmp_path / name for name in ("beside", "itself")}
    mounted = mount_sources(product, "--timeout", 3, well=well, **links)
    links["beside"].symlink_to(mounted / "well/lib")
    links["itself"].symlink_to(mounted / "itself")
    assert run("cat", mounted / "beside/same").stdout == b"same"
    assert b"Input/output error" in run("ls", mounted / "itself").stderr
    assert run("cat", mounted / "well/version").stdout == b"1"
    mounted.unmount()


def as_directory(path):
    return path


def as_tar(path):
    path.with_suffix(".tar").unlink(missing_ok=True)
    with tarfile.open(path.with_suffix(".tar"), "w") as archive:
        archive.add(path, ".")
    return path.with_suffix(".tar")


@pytest.mark.parametrize("publish", [as_directory, as_tar])
def test_an_unchanged_file_is_fetched_from_the_current_revision(product, tmp_path, publish):
    def generate(version):
        shutil.rmtree(tmp_path / "tree", ignore_errors=True)
        tree = model.write(TREE | {b"version": File(version)}, tmp_path / "tree")
        for path in (tree / "lib/same", tree / "lib"):
            os.utime(path, (10**9, 10**9))
        return publish(tree)

    mounted = product.mount(generate(b"1"))
    inode = (mounted / "lib/same").stat().st_ino
    generate(b"2")
    product.run("refresh", mounted.path)
    product.run("cache", "prune")
    assert (mounted / "lib/same").stat().st_ino == inode
    assert [(mounted / path).read_bytes() for path in ("lib/same", "version")] == [b"same", b"2"]


@pytest.mark.parametrize("publish", [as_directory, as_tar])
def test_refreshing_leaves_no_descriptor_open(product, tmp_path, publish):
    def descriptors():
        return len(os.listdir(f"/proc/{mounted.pid}/fd"))

    tree = model.write(TREE, tmp_path / "tree")
    mounted = product.mount(publish(tree))
    before = descriptors()
    for number in range(8):
        (tree / "version").write_text(str(number))
        publish(tree)
        product.run("refresh", mounted.path)
    assert (mounted / "version").read_text() == "7"
    assert descriptors() < before + 4


async def test_an_evicted_file_does_not_depend_on_its_twin(context, tmp_path, stack):
    tree = model.write({b"one": File(b"same"), b"two": File(b"same")}, tmp_path / "tree")
    snapshot = Snapshot("tree", tree, context)
    snapshot.take(lambda _: None)
    (tree / os.listdir(tree)[-1]).write_bytes(b"edit")
    context.cache = stack(Cache(tmp_path / "empty", 64 << 20))
    assert await read_all(Fetcher(snapshot, context), SHA256.digest_of(b"same")) == b"same"
