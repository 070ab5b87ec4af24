"""Processes that share a cache share a download, through real mounts."""

import io
import os
import signal
import subprocess
import tarfile
import threading
from contextlib import ExitStack

import pytest

from tests.support.environment import open_files, wait_until
from tests.support.file_server import FileServer
from tests.support.model import MIB, File, noise

DATA = noise(8 * MIB)


@pytest.fixture
def readers(product, server):
    """Two mounts, and a `cat` in each. The first has started the download, which is stalled."""
    source = server.publish({b"large": File(DATA)})
    mounts = [product.mount(*source, "--timeout", 20) for _ in range(2)]
    server.stalled.add(server.hash_of(DATA))
    with ExitStack() as exits:
        cats = []
        for mounted in mounts:
            misses = mounted.status()["cache_misses"]
            cat = subprocess.Popen(["cat", mounted / "large"], stdout=subprocess.PIPE)
            cats.append(exits.enter_context(cat))
            exits.callback(cat.kill)
            wait_until(lambda m=mounted, n=misses: m.status()["cache_misses"] > n, "the read")
        wait_until(lambda: server.requests["Read"], "the download to start")
        yield mounts[0], *cats


def test_two_mounts_make_one_download(server, readers):
    _, first, second = readers
    server.resume()
    assert second.stdout.read() == first.stdout.read() == DATA
    assert len(server.requests["Read"]) == 1


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_process_that_is_killed_or_stopped_holds_up_no_other(server, readers, number):
    holder, _, second = readers
    os.kill(holder.pid, number)
    try:
        wait_until(lambda: len(server.requests["Read"]) == 2, "the other to take over", seconds=8)
        server.resume()
        assert second.stdout.read() == DATA
    finally:
        if number == signal.SIGSTOP:
            os.kill(holder.pid, signal.SIGCONT)


def test_two_first_mounts_of_an_archive_make_one_download(product, stack):
    def has_claims_open(pid):
        return any(path.endswith("/claims") for path in open_files(pid))

    web, released, packed = stack(FileServer()), threading.Event(), io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("empty"))
    url = web.add("a.tar", packed.getvalue())
    web.intercept = lambda _: not released.wait(60)
    listings = [stack(product.popen("ls", url, stdout=subprocess.PIPE)) for _ in range(2)]
    try:
        wait_until(lambda: all(has_claims_open(each.pid) for each in listings), "both to claim it")
    finally:
        released.set()
    assert [each.stdout.read() for each in listings] == [b"empty\n"] * 2
    assert len(web.requests) == 1
