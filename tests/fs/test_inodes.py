"""Inode numbers and listings."""

import ctypes
import os
import subprocess

import pytest

from cas.tree import FixedDirectory, Symlink
from fsmount.view.marks import number_on_disk
from fsmount.view.nodes import InodeTable, Node
from tests.support.environment import require
from tests.support.model import File
from tests.support.output_service import OutputsMount


def test_other_content_at_a_path_has_another_inode_after_a_restart(product, server):
    def identities(content):
        tree = {b"d": {b"changed": File(content), b"same": File(b"same")}}
        mounted = product.mount(*server.publish(tree))
        found = [os.stat(mounted / path) for path in (".", "d", "d/changed", "d/same")]
        mounted.unmount()
        return [(status.st_ino, status.st_ctime_ns) for status in found]

    pairs = zip(identities(b"one"), identities(b"two"), strict=True)
    assert [before == after for before, after in pairs] == [False, False, False, True]


def test_colliding_numbers_are_kept_apart_and_forgotten_nodes_are_freed():
    root = Node(None, b"", FixedDirectory({}))
    table = InodeTable(root)
    squatter = Node(root, b"other", Symlink(b"elsewhere"))
    squatter.number = Node(root, b"name", Symlink(b"target")).number
    table.count_lookup(squatter)
    node = table.find(root, b"name", Symlink(b"target"))
    for top_bit in 0, 1 << 63:  # Which the kernel's overlay sets if it has xino.
        assert float(node.number | top_bit) != float(squatter.number | top_bit)
    table.count_lookup(node)
    table.count_lookup(table.find(root, b"name", Symlink(b"target")))
    table.forget(node.number, 1)
    assert table[node.number] is node
    table.forget(node.number, 1)
    table.forget(squatter.number, 1)
    assert len(table) == 1


@pytest.mark.parametrize("first", [2, 2**32, 2**52 - 50, 2**53, 2**61, 2**64 - 100])
def test_neighbours_on_any_disk_differ_as_doubles(first):
    assert len({float(number_on_disk(first + step)) for step in range(100)}) == 100


@pytest.mark.parametrize("overlay", ["daemon", "kernel"])
def test_new_files_and_the_trees_differ_as_doubles(product, server, overlay):
    require(overlay == "daemon" or os.geteuid() == 0, "root")
    tree = {b"old": {b"%d" % number: File(b"same") for number in range(50)}}
    options = *server.publish(tree), "--writable", "edits", "--overlay", overlay
    mounted = product.mount(*options)
    script = "cp -r old new; cp -al new links; echo more | tee -a old/1? >/dev/null"
    subprocess.run(["sh", "-ec", script], cwd=mounted.path, check=True)
    for _ in range(2):
        found = [path.stat() for path in mounted.path.rglob("*")]
        assert len({(each.st_dev, float(each.st_ino)) for each in found}) == 103
        mounted.unmount()
        mounted = product.mount(*options, at=mounted.path)


def test_staged_and_local_outputs_differ_as_doubles(product, server):
    outputs = OutputsMount(product, server.remote)
    server.add_blob(b"same")
    (build := outputs.start()).stage({f"old/{number}": b"same" for number in range(50)})
    subprocess.run(["sh", "-ec", "cp -r old new; cp -al new links"], cwd=build.path, check=True)
    for _ in range(2):
        assert len({float(path.stat().st_ino) for path in build.path.rglob("*")}) == 103
        outputs.daemon.unmount()
        outputs.mount()


def test_a_long_listing_is_complete_and_replays_from_any_position(product, server):
    names = sorted(b"%d%b" % (n, b"x" * (n % 200)) for n in range(20_000))
    mounted = product.mount(*server.publish(dict.fromkeys(names, File(b""))))
    libc = ctypes.CDLL(None)
    libc.opendir.restype = libc.readdir64.restype = ctypes.c_void_p
    libc.telldir.restype = ctypes.c_long
    directory = ctypes.c_void_p(libc.opendir(bytes(mounted.path)))

    def next_name():
        entry = libc.readdir64(directory)
        return entry and ctypes.string_at(entry + 19)  # The offset of d_name.

    seen = [(libc.telldir(directory), next_name()) for _ in range(5000)]
    for position, name in seen[::-97]:
        libc.seekdir(directory, ctypes.c_long(position))
        assert next_name() == name
    libc.rewinddir(directory)
    assert list(iter(next_name, None)) == [b".", b"..", *names]
    libc.closedir(directory)
