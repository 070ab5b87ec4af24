"""`--verify=streaming`."""

import os
from pathlib import Path

import pytest

from tests.support.environment import wait_until
from tests.support.model import MIB, File, noise
from tests.support.product import assert_unreadable

DATA = noise(12 * MIB)


@pytest.fixture
def file(product, server):
    """Open, on a server that stops half way until it is resumed."""
    mounted = product.mount(*server.publish({b"large": File(DATA)}), "--verify=streaming")
    server.stall_after = 6 * MIB
    server.stalled.add(server.hash_of(DATA))
    with open(mounted / "large", "rb", buffering=0) as opened:
        yield opened


def test_the_head_is_served_before_the_rest_has_arrived(server, file):
    assert file.read(100) == DATA[:100]
    server.resume()
    assert file.readall() == DATA[100:]
    assert server.served[server.hash_of(DATA)] == 1


@pytest.mark.parametrize("is_repaired", [False, True])
def test_a_mismatch_drops_the_pages_and_fails_the_file(server, file, is_repaired):
    server.mangle = lambda data: b"wrong" + data[5:]
    assert file.read(5) == b"wrong"
    if is_repaired:
        server.mangle = lambda data: data
    server.resume()

    def fails():
        try:
            return os.pread(file.fileno(), 5, 0) != b"wrong" and pytest.fail("it changed")
        except OSError:
            return True

    wait_until(fails, "the pages to be dropped")
    assert_unreadable(Path(file.name))
