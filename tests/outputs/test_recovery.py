"""Blobs that the CAS loses, and daemons that end."""

import json
import os
import signal
from pathlib import Path

import pytest

from tests.support.model import MIB, noise
from tests.support.output_service import ABSENT, UNTOLD, OutputsMount
from tests.support.product import assert_unreadable
from tests.support.served import digest_of, failing


def evict(server, data):
    del server.blobs[digest_of(data).hash]


@pytest.mark.parametrize("restarts", [False, True])
def test_a_build_starts_without_what_the_cas_has_lost(outputs, cached, server, restarts):
    build = outputs.start()
    build.stage(cached({"a/lost": b"lost", "a/kept": b"kept"}))
    os.link(build / "a/lost", build / "second name")
    (build / "a/local").write_bytes(b"lost")
    assert len(os.listdir(build / "a")) == 3
    build.end()
    evict(server, b"lost")
    if restarts:
        outputs.daemon.send(signal.SIGKILL)
        outputs.mount()
    build = outputs.start()
    assert build.stat("a/lost", "second name", "a/kept") == [ABSENT, ABSENT, digest_of(b"kept")]
    assert sorted(os.listdir(build / "a")) == ["kept", "local"]
    assert not (build / "a/lost").exists()
    # As from an action cache that still names it.
    assert build.try_to_stage({"a/lost": b"lost"}) == ["NOT_FOUND"]
    build.stage(cached({"a/lost": b"lost"}))
    assert (build / "a/lost").read_bytes() == b"lost"


@pytest.mark.parametrize("size", [100, 5 * MIB])
def test_a_blob_that_is_lost_in_mid_build(outputs, cached, server, size):
    data, build = noise(size), outputs.start()
    build.stage(cached({"bin/out": data}))
    evict(server, data)
    assert_unreadable(build / "bin/out")
    [line] = [line for line in outputs.daemon.log().splitlines() if "mounted" not in line]
    assert "/tree/bin/out" in line
    assert digest_of(data).hash in line
    assert outputs.start().stat("bin/out") == [ABSENT]


def test_nothing_is_dropped_while_the_cas_is_down(product, cached, server):
    outputs = OutputsMount(product, server.remote, "--timeout", "1")
    outputs.start().stage(cached({"out": b"content"}))
    with server.down():
        assert outputs.start().stat("out") == [digest_of(b"content")]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_outputs_are_there_right_after_a_restart(outputs, cached, number):
    outputs.start().stage(cached({"staged": b"earlier", "removed": b"earlier"}))
    build = outputs.start()
    build.stage(cached({"staged": b"later"}))
    (build / "removed").unlink()
    (build / "local").write_bytes(b"made here")
    (build / "link").symlink_to("staged")
    build.finalize({"local": b"made here"})

    def times():
        return {each.name: each.lstat()[6:] for each in build.path.iterdir() if each.name != "link"}

    before = times()
    outputs.daemon.send(number)
    outputs.mount()
    assert times() == before
    contents = {each.name: each.read_bytes() for each in build.path.iterdir()}
    assert contents == {"staged": b"later", "link": b"later", "local": b"made here"}
    with failing("FAILED_PRECONDITION"):
        build.stat("staged")
    assert outputs.start().stat("staged", "local") == [digest_of(b"later"), digest_of(b"made here")]


def test_an_edit_while_nothing_is_mounted_is_noticed(outputs):
    build, folder = outputs.start(), Path(outputs.daemon.status()["writable"])
    (build / "local").write_bytes(b"one")
    build.finalize({"local": b"one"})
    outputs.daemon.unmount()
    (folder / "upper/tree/local").write_bytes(b"other")
    outputs.mount()
    assert outputs.start().stat("local") == [UNTOLD]


def test_clean_frees_one_tree(outputs, cached):
    folder = Path(outputs.daemon.status()["writable"])
    for name in ("other", "tree"):
        build = outputs.start(name)
        build.stage(cached({f"d/{number}": b"content" for number in range(600)}))
        (build / "d/local").write_bytes(noise(MIB))
        (build / "d").chmod(0o555)
    outputs.clean("tree")
    outputs.clean("never seen")
    assert os.listdir(outputs.path) == os.listdir(folder / "upper") == ["other"]
    assert not (build / "d/local").exists()
    assert len(os.listdir(outputs.path / "other/d")) == 601
    assert os.listdir(outputs.start().path) == []


def test_a_directory_of_another_kind_or_a_newer_format_is_refused(product, outputs, tmp_path):
    folder = Path(outputs.daemon.status()["writable"])
    assert folder.is_relative_to(product.home / ".local/share/fsmount")
    outputs.daemon.unmount()
    (source := tmp_path / "source").mkdir()
    assert "holds Bazel's outputs" in product.mount_fails(source, "--writable", folder)
    product.mount(source, "--writable", tmp_path / "edits").unmount()
    assert "holds edits" in product.mount_fails(
        *outputs.arguments, "--writable", tmp_path / "edits"
    )
    (folder / "outputs.json").write_text(json.dumps({"version": 2}))
    assert "newer fsmount" in product.mount_fails(*outputs.arguments, "--writable", folder)
