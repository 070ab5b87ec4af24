"""The units, readiness, the helper for mount(8), and shell completion."""

import os
import shutil
import socket
import subprocess

import pytest

from tests.support import model
from tests.support.environment import require
from tests.support.model import File


@pytest.mark.parametrize("scope", ["--system", "--user"])
def test_the_installed_units_verify(product, scope):
    require(shutil.which("systemd-analyze"), "systemd")
    for _ in range(2):
        product.run("install", scope, "--root", "root")
    units = sorted((product.home / "root").rglob("*.service"))
    assert len(units) == 4
    command = ["systemd-analyze", scope, "verify", "--man=no", *units]
    done = subprocess.run(command, env=product.environment, capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "fsmount" in line]) == (
        0,
        [],
    )
    units[0].write_text("[Unit]\n")
    assert "move it away" in product.fails("install", scope, "--root", "root")


def test_readiness_comes_when_the_mount_is_usable_and_then_the_watchdog(product):
    source, mount_point = (
        model.write({b"a": File(b"x")}, product.home / "s"),
        product.new_mount_point(),
    )
    address = f"{product.environment['XDG_RUNTIME_DIR']}/notify"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(address)
        listener.settimeout(30)
        product.environment |= {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "150000"}
        with product.popen("mount", "--foreground", source, mount_point) as daemon:
            try:
                assert listener.recv(100) == b"READY=1"
                assert os.listdir(mount_point) == ["a"]
                assert [listener.recv(100) for _ in range(3)] == [b"WATCHDOG=1"] * 3
            finally:
                daemon.terminate()
        while (said := listener.recv(100)) == b"WATCHDOG=1":
            pass
        assert (said, daemon.returncode) == (b"STOPPING=1", 0)


def test_mount_and_fstab_find_the_helper(product):
    require(os.geteuid() == 0, "root")
    model.write({b"sub": {b"a": File(b"content\n")}}, product.home / "source")
    product.run("install", "--system", "--root", "root")
    product.new_mount_point()
    options = "defaults,_netdev,x-systemd.automount,cache_size=32M,qualifier=directory=sub"
    (product.home / "fstab").write_text(
        f"{product.home}/source {product.home}/mount0 fsmount {options}\n"
    )
    script = """
        mount -t overlay -o lowerdir=root/sbin:/sbin/ none /sbin/
        mount -t fsmount "$PWD/source" mount0; cat mount0/sub/a; umount mount0
        mount -a -T fstab; mount -a -T fstab; cat mount0/a; umount mount0; ls mount0
        mount -t fsmount -o colour=red "$PWD/source" mount0 2>&1 || true
    """
    done = subprocess.run(
        ["unshare", "--mount", "sh", "-ec", script],
        cwd=product.home,
        env=product.environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout.startswith("content\ncontent\nfsmount: 'colour' is not an option"), done


def test_completion(product):
    assert b"complete " in product.run("completion", "bash").stdout

    def completions(*words):
        env = {"_FSMOUNT_COMPLETE": "bash_complete", "COMP_WORDS": " ".join(("fsmount", *words))}
        return product.run(env=env | {"COMP_CWORD": str(len(words))}).stdout.decode().split()

    assert completions("unm") == ["plain,unmount"]
    assert completions("mount", "--wri") == ["plain,--writable"]
    assert completions("pin", "pa") == ["file,pa"]
