"""Both servers start on a disk that something else has filled, and serve what they have."""

import os
import signal
import subprocess
from contextlib import suppress
from itertools import count

import pytest

from tests.support.environment import LOOPBACK, free_port, is_listening, require, wait_until
from tests.support.keep_server import KeepServer
from tests.support.model import MIB, noise
from tests.support.served import Served, digest_of


@pytest.fixture
def disk(product):
    require(os.geteuid() == 0, "root")
    path = product.home / "disk ?#%41"  # SQLite is given a URI.
    path.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24M,nr_inodes=99", "a", path], check=True)
    product.environment["TMPDIR"] = str(path)
    yield path
    subprocess.run(["umount", "--lazy", path], check=True)


def fill(disk):
    """Takes every block, and every inode."""
    with suppress(OSError), (disk / "filler").open("ab", buffering=0) as file:
        while file.write(bytes(MIB)):
            pass
    with suppress(OSError):
        for number in count():
            (disk / f"filler{number}").touch()
    assert (os.statvfs(disk).f_bavail, os.statvfs(disk).f_favail) == (0, 0)


def make_room(disk):
    for path in disk.glob("filler*"):
        path.unlink()


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_the_asset_server(product, origin, disk, ending):
    first = Served(product, "--allow-origin", LOOPBACK)
    second = Served(product, "--allow-origin", LOOPBACK, "--store-size", "1G")
    first.store = second.store = disk / "store"
    blobs = [b"small", noise(MIB), noise(2 * MIB)]
    url, action = origin.add("file", blobs[-1]), digest_of(b"action")
    with first:
        first.associate("Blob", first.upload(blobs[0]), "urn:test:kept")
        first.upload(blobs[1])
        first.fetched("Blob", url)
        first.actions("UpdateActionResult", action, action_result={"stdout_raw": b"said"})
        first.process.send_signal(ending)
        first.process.wait(30)
    fill(disk)
    with second:
        assert [second.read(digest_of(blob)) for blob in blobs] == blobs
        assert second.fetched("Blob", "urn:test:kept") == digest_of(blobs[0])
        assert second.fetched("Blob", url) == digest_of(blobs[-1])
        assert second.actions("GetActionResult", action).stdout_raw == b"said"
        make_room(disk)
        assert second.read(second.upload(noise(MIB, "new"))) == noise(MIB, "new")


def test_the_keep_server(product, disk):
    with KeepServer(product, store=disk / "store") as server:
        locator = server.put_block(b"content")
        uuid = server.create(f". {locator} 0:7:file\n")["uuid"]
    fill(disk)
    with KeepServer(product, store=disk / "store") as server:
        assert (
            product.run("cat", f"keep:{uuid}", "file", env=server.environment).stdout == b"content"
        )
        assert server.request("POST", "/", b"more").status == 507
        make_room(disk)
        assert server.request("POST", "/", b"more").status == 200


@pytest.mark.parametrize("command", [["serve"], ["keep", "serve"]])
def test_output_that_cannot_be_written(product, command):
    port = free_port()
    words = [*command, "--store", "store", "--listen", f"{LOOPBACK}:{port}"]
    with open("/dev/full", "wb") as full, product.popen(*words, stdout=full, stderr=full) as server:
        try:
            wait_until(lambda: is_listening(port) or server.poll() is not None, "the server")
            with pytest.raises(subprocess.TimeoutExpired):
                server.wait(0.5)
        finally:
            server.kill()


@pytest.mark.parametrize("command", [["serve"], ["keep", "serve"]])
def test_a_new_store_is_refused_in_a_line(product, disk, command):
    fill(disk)
    assert "No space left" in product.fails(*command, "--store", disk / "store")
