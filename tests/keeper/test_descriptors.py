"""`fsmount mount SOURCE /dev/fd/N`, for a mount that someone else has made."""

import ctypes
import os
import subprocess

import pytest

from tests.support import model
from tests.support.environment import is_running, processes_naming, require
from tests.support.model import File
from tests.support.product import Mounted

TREE = model.source_tree(2, 20) | {b"a": File(b"first")}


@pytest.fixture
def given(product):
    """A mount point, and the device of a mount on it that nobody serves yet."""
    require(os.geteuid() == 0, "root")
    path, libc = product.new_mount_point(), ctypes.CDLL(None)
    with open("/dev/fuse", "r+b", 0) as device:
        options = b"fd=%d,rootmode=40000,user_id=0,group_id=0" % device.fileno()
        assert libc.mount(b"given", bytes(path), b"fuse.fsmount", 0, options) == 0
        yield path, device
    libc.umount2(bytes(path), 2)


def serve(product, device, *arguments, prefix=()):
    number = device.fileno()
    command = [*prefix, product.program, "mount", *arguments, f"/dev/fd/{number}"]
    options = {"env": product.environment, "cwd": product.home, "capture_output": True}
    done = subprocess.run(command, pass_fds=[number], timeout=100, **options)
    device.close()
    return done.returncode, done.stderr.decode()


def test_it_is_served_kept_and_unmounted(product, server, given):
    path, device = given
    assert serve(product, device, *server.publish(TREE)) == (0, "")
    assert (path / "a").read_bytes() == b"first"
    with pytest.raises(OSError, match="Read-only"):
        (path / "a").write_bytes(b"")
    if "fuse_connection" in fdinfo_of_a_device(product):
        mounted = Mounted(product, path)
        mounted.crash()
        assert model.differences(path, TREE) == []
        mounted.unmount()
        assert not is_running(mounted.pid)


def fdinfo_of_a_device(product):
    """Returns what the kernel says of the keeper's files. An older one names no connection."""
    folders = [each.with_name("fdinfo") for each in processes_naming(str(product.home))]
    return "".join(file.read_text() for folder in folders for file in folder.iterdir())


@pytest.mark.parametrize("options", [(), ("--writable", "edits")], ids=["read-only", "writable"])
def test_from_a_sandbox_without_the_mount_the_device_or_any_privilege(product, given, options):
    path, device = given
    source = model.write(TREE, product.home / "source")
    script = f"""
        umount -lc {path}; mount -t tmpfs none /dev; mknod -m 666 /dev/null c 1 3
        exec setpriv --bounding-set -all --inh-caps -all "$@"
    """
    sandbox = "unshare", "--mount", "--propagation", "private", "sh", "-ec", script, "sh"
    status, said = serve(product, device, source, *options, prefix=sandbox)
    assert (status, said.count("\n") <= len(options) // 2) == (0, True), said
    assert model.differences(path, TREE) == []
    if options:
        (path / "a").write_bytes(b"edited")
        assert (product.home / "edits/upper/a").read_bytes() == b"edited"


def test_what_is_refused(product):
    require(os.access("/dev/fuse", os.R_OK | os.W_OK), "FUSE")
    source = model.write(TREE, product.home / "source")
    assert "/dev/fd/77 is not open" in product.fails("mount", source, "/dev/fd/77")
    assert "must be the FUSE device" in product.fails("mount", source, "/dev/fd/0")
    for words, cause in [
        (["--allow-other"], "up to whoever has mounted"),
        (["--writable", "edits", "--overlay", "kernel"], "needs a directory"),
        (["--exec", "true"], "needs a directory"),
    ]:
        assert cause in product.fails("mount", source, "/dev/fd/5", *words, status=2)
    with open("/dev/fuse", "r+b", 0) as unmounted:
        status, said = serve(product, unmounted, source)
    assert (status, "not that of a new FUSE mount" in said) == (1, True), said
