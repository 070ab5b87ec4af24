"""Lazy for one file, batched for a scan."""

import os
import random
import subprocess

from tests.support import model
from tests.support.environment import LOOPBACK
from tests.support.relay import Relay

TREE = model.source_tree(directories=40)
FILES = model.files(TREE)


def files_served(server):
    return sum(server.hash_of(data) in server.served for data in FILES.values())


def test_looking_around_and_reading_one_file_fetches_one_file(product, server):
    mounted = product.mount(*server.publish(TREE))
    for path in FILES:
        assert os.stat(mounted / path).st_size == len(FILES[path])
        assert os.getxattr(mounted / path, "user.checksum.sha256").hex() == server.hash_of(
            FILES[path]
        )
    subprocess.run(["ls", "-lR", mounted.path], check=True, stdout=subprocess.DEVNULL)
    (mounted / "part1/d001/f001").read_bytes()
    mounted.unmount()
    assert files_served(server) == 1


def test_a_scan_of_2000_files_takes_few_requests(product, server):
    mounted = product.mount(*server.publish(TREE))
    assert model.differences(mounted.path, TREE) == []
    assert server.call_count() < 200
    assert max(server.served.values()) == 1


def test_a_scan_of_one_directory_stays_inside_it(product, server):
    mounted = product.mount(*server.publish(TREE))
    assert model.differences(mounted / "part1", TREE[b"part1"]) == []
    mounted.unmount()
    assert files_served(server) == len(model.files(TREE[b"part1"]))


def test_scattered_reads_on_a_slow_link_leave_most_of_the_tree_alone(product, server, stack):
    """On loopback all of it would be fetched, as that takes less time than these misses."""
    relay = stack(Relay(server.port, bits_per_second=4e6))
    source, *_ = server.publish(TREE)
    mounted = product.mount(source, "--remote", f"grpc://{LOOPBACK}:{relay.port}")
    for path in random.Random(0).sample(sorted(FILES), 60):
        assert (mounted / path).read_bytes() == FILES[path]
    mounted.unmount()
    assert files_served(server) <= len(FILES) / 3
