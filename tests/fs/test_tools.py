"""Everyday tools on a mount: copying out of it, and walking past a directory that fails."""

import os
import shutil
import subprocess

import pytest

from tests.support.environment import require
from tests.support.model import File
from tests.support.product import assert_unreadable

TREE = {b"a": {b"one": File(b"WORD\n")}, b"z": {b"two": File(b"WORD\n")}}
WALKS = [("rg", "WORD"), ("grep", "-r", "WORD"), ("find",), ("du", "-a"), ("ls", "-R")]


def check_walks(directory):
    for command in WALKS * 2:
        require(shutil.which(command[0]), command[0])
        done = subprocess.run([*command, directory], capture_output=True, text=True, timeout=20)
        assert "one" in done.stdout
        assert "two" in done.stdout
        assert done.returncode
        assert "Input/output error" in done.stderr
        assert done.stderr.count("\n") < 10


@pytest.mark.parametrize("command", [("cp", "-a"), ("rsync", "-aX")])
def test_a_copy_has_no_digest(product, server, command):
    require(shutil.which(command[0]), command[0])
    mounted = product.mount(*server.publish(TREE))
    assert len(os.getxattr(mounted / "a/one", "user.checksum.sha256")) == 32
    subprocess.run([*command, mounted / "a", product.home], check=True)
    assert (product.home / "a/one").read_bytes() == b"WORD\n"
    assert [name for name in os.listxattr(product.home / "a/one") if "sha256" in name] == []


@pytest.mark.parametrize("is_writable", [False, True])
def test_walks_get_past_a_submodule_that_is_gone(product, repository, url, is_writable):
    modules = b'[submodule "m"]\npath = m\nurl = ../gone.git\n'
    repository.commit(TREE | {b".gitmodules": File(modules)}, {"m": "1" * 40})
    options = ("--writable", product.home / "edits") if is_writable else ()
    check_walks(product.mount(url, *options).path)


@pytest.mark.parametrize("env", [{}, {"FSMOUNT_NO_SHIM": "1"}])
def test_a_lost_directory_never_looks_empty_and_may_come_back(product, server, env):
    server.add_tree({b"found": File(b"")})
    lost, blob = server.blobs.popitem()
    source = server.publish(TREE | {b"m": {b"found": File(b"")}})
    del server.blobs[lost]
    mounted = product.mount(*source, env=env)
    check_walks(mounted.path)
    assert_unreadable(mounted / "m")
    server.blobs[lost] = blob
    assert os.listdir(mounted / "m") == os.listdir(mounted / "m") == ["found"]


def test_walks_get_past_a_source_that_fails(product, server):
    server.publish(TREE)
    config = product.home / "config.toml"
    config.write_text(
        f'remote = "{server.remote}"\n[sources]\nbad = "urn:test:none"\ngood = "urn:test:tree"\n'
    )
    mounted = product.mount("--config", config)
    check_walks(mounted.path)
