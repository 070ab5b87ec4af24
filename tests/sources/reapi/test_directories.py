"""Directory messages, and the ways in which servers hand them out."""

import os
import subprocess

import pytest

from cas.clients.reapi.protos.storage_pb2 import Directory, Tree
from tests.support import model
from tests.support.fake_reapi.server import FakeReapi
from tests.support.model import File
from tests.support.product import assert_unreadable


def wide_tree():
    return {
        b"%d" % a: {
            b"%d" % b: {b"%d" % c: {b"f%d%d%d" % (a, b, c): File(b"x")} for c in range(5)}
            for b in range(8)
        }
        for a in range(8)
    }


@pytest.mark.parametrize(
    "behaviour",
    [
        {"tree_style": "pages"},
        {"tree_style": "single"},
        {"tree_style": "stream"},
        {"unimplemented": {"GetTree"}},
    ],
    ids=["NativeLink", "bazel-remote", "BuildGrid", "Buildbarn"],
)
def test_a_walk_of_400_directories_takes_few_requests(product, stack, behaviour):
    server = stack(FakeReapi(**behaviour))
    mounted = product.mount(*server.publish(wide_tree()))
    assert len(subprocess.check_output(["find", mounted.path, "-type", "f"]).split()) == 320
    assert server.requests["GetTree"]
    assert server.call_count() < 100


@pytest.mark.parametrize("style", ["reordered", "fails-on-missing"])
def test_get_tree_is_only_a_hint(product, stack, style):
    server, tree = stack(FakeReapi(tree_style=style)), wide_tree()
    mounted = product.mount(*server.publish(tree))
    del server.blobs[server.add_tree(tree[b"7"][b"7"]).hash]
    for name in map(str.encode, "0123456"):
        assert model.differences(mounted / name, tree[name]) == []
    assert_unreadable(mounted / "7/7")


def malformed(server):
    file, empty = server.add_blob(b"x"), server.add_blob(b"")
    for name in (b"..", b".", b"", b"a/b", b"/etc", b"nul\0"):
        yield Directory(files=[{"name": name, "digest": file}]), "not a valid name"
    yield Directory(directories=[{"name": b"..", "digest": empty}]), "not a valid name"
    yield Directory(files=[{"name": b"x" * 1025, "digest": file}]), "longer than 1024"
    link = {"name": b"a", "target": b"/tmp"}
    yield Directory(symlinks=[link], directories=[{"name": b"a", "digest": empty}]), "appears twice"
    yield Directory(symlinks=[{"name": b"a"}]), "target of a symlink"
    yield Directory(files=[{"name": b"a", "digest": {"hash": "zz"}}]), "not a sha256 hash"
    for size in (-1, 0):
        digest = {"hash": file.hash, "size_bytes": size}
        yield Directory(files=[{"name": b"a", "digest": digest}]), "cannot be the hash of"


def test_a_malformed_directory_is_refused_and_its_siblings_work(product, server):
    root = Directory(files=[{"name": b"fine", "digest": server.add_blob(b"fine")}])
    cases = list(malformed(server))
    for number, (message, _) in enumerate(cases):
        root.directories.add(
            name=b"%d" % number, digest=server.add_blob(message.SerializeToString())
        )
    mounted = product.mount(*server.publish_message(root))
    for number, (_, cause) in enumerate(cases):
        assert_unreadable(mounted / str(number))
        assert cause in mounted.log().splitlines()[-1]
    assert (mounted / "fine").read_bytes() == b"fine"


def test_a_malformed_root_is_not_mounted_or_remembered(product, server):
    arguments = server.publish({b"..": File(b"x")})
    assert "'..' is not a valid name" in product.mount_fails(*arguments)
    assert "not in the cache" in product.mount_fails(*arguments, "--offline")
    junk = server.add_blob(b"\xff" * 9)
    said = product.mount_fails(f"cas:{junk.hash}/9", "--remote", server.remote)
    assert "is not a Directory message" in said


def test_node_properties_give_mode_and_time_but_never_setuid(product, server):
    properties = {"mtime": {"seconds": 1234, "nanos": 5}, "unix_mode": {"value": 0o4750}}
    message = Directory(
        files=[{"name": b"f", "digest": server.add_blob(b"x"), "node_properties": properties}],
        symlinks=[{"name": b"l", "target": b"f", "node_properties": properties}],
    )
    mounted = product.mount(*server.publish_message(message))
    assert os.stat(mounted / "f").st_mode == 0o100750
    assert [os.lstat(mounted / name).st_mtime_ns for name in "fl"] == [1234_000_000_005] * 2


def test_a_tree_message_needs_no_directory_in_the_cas(product, server):
    child = Directory(files=[{"name": b"f", "digest": server.add_blob(b"x")}]).SerializeToString()
    digest = {"hash": server.hash_of(child), "size_bytes": len(child)}
    root = Directory(directories=[{"name": b"d", "digest": digest}]).SerializeToString()
    arguments = server.publish_message(Tree(root=root, children=[child]), "tree")
    assert product.run("cat", *arguments, "d/f").stdout == b"x"


@pytest.mark.parametrize("function", ["sha1", "md5", "sha384", "sha512", "blake3"])
def test_the_digest_function_is_inferred_online_and_offline(product, stack, function):
    server = stack(FakeReapi(function))
    digest = server.add_tree({b"f": File(model.noise(2 * model.MIB))})
    arguments = (f"cas:{digest.hash}/{digest.size_bytes}", "f", "--remote", server.remote)
    for options in ([], ["--offline"]):
        assert product.run("cat", *arguments, *options).stdout == model.noise(2 * model.MIB)
