"""Requests that are refused, and change nothing."""

import os

from cas.clients.reapi.protos.storage_pb2 import Digest, Directory, Tree
from fsmount.edits.marks import WHITEOUT_TARGET
from fsmount.outputs.protos.service_pb2 import StartBuildArgs, TreeArtifactLocator
from tests.support.output_service import UNTOLD, OutputsMount, packed
from tests.support.served import digest_of, failing


def names_in(outputs):
    return sorted(str(path.relative_to(outputs.path)) for path in outputs.path.rglob("*"))


def test_no_path_leaves_the_tree(outputs, cached, tmp_path):
    outputs.start("other").stage(cached({"file": b"content"}))
    build = outputs.start()
    (outside := tmp_path / "outside").mkdir()
    (build / "out").symlink_to(outside)
    (build / "up").symlink_to("../other")
    before = names_in(outputs)
    plainly = [
        "../other/new",
        "new/../../x",
        str(outside / "x"),
        "",
        ".",
        "a\0b",
        "new/" + "x" * 256,
    ]
    paths = [*plainly, "d/" * 3000 + "f", "out/x", "up/x"]
    assert build.try_to_stage(dict.fromkeys(paths, b"content")) == ["INVALID_ARGUMENT"] * len(paths)
    for path in plainly:
        with failing("INVALID_ARGUMENT"):
            build.finalize({path: b"content"})
    assert build.stat("../other/file", "up/file", str(outside)) == [UNTOLD] * 3
    for name in ("", ".", "..", "../x", "a/b", "/", "other/", "x" * 256, "a\0"):
        for call in (outputs.start, outputs.clean):
            with failing("INVALID_ARGUMENT"):
                call(name)
    assert (names_in(outputs), os.listdir(outside)) == (before, [])


def test_a_refused_start_leaves_the_running_build_alone(outputs, cached):
    build = outputs.start()
    build.stage(cached({"file": b"content"}))
    for fields, cause in (
        ({"version": 0}, "version"),
        ({"version": 2}, "version"),
        ({"build_id": ""}, "build id"),
        ({"args": packed(StartBuildArgs(digest_function="BLAKE3"))}, "--digest-function blake3"),
        ({"args": packed(StartBuildArgs(digest_function=77))}, "digest function"),
        ({"args": packed(StartBuildArgs(instance_name="x"))}, "--instance"),
        ({"args": packed(Digest())}, "StartBuildArgs"),
        ({"output_path_aliases": {"/a": "../other"}}, "alias"),
    ):
        for name in ("tree", "new"):
            with failing("INVALID_ARGUMENT") as caught:
                outputs.start(name, **fields)
            assert cause in caught.value.details()
    with failing("INVALID_ARGUMENT"):
        outputs.call("StartBuild", b"\xff\xff\xff")
    assert build.stat("file") == [digest_of(b"content")]
    assert names_in(outputs) == ["tree", "tree/file"]


def test_bad_digests_fail_one_by_one(outputs, cached):
    build, right = outputs.start(), digest_of(b"content")
    build.stage(cached({"file": b"content"}))
    wrong = {
        "file": Digest(hash="ab" * 20, size_bytes=1),
        "new/a": Digest(hash=right.hash, size_bytes=-1),
        "new/b": Digest(hash="z" * 64, size_bytes=1),
        "new/c": packed(StartBuildArgs()),
    }
    assert build.try_to_stage(wrong | {"right": right}) == ["INVALID_ARGUMENT"] * 4 + ["OK"]
    assert names_in(outputs) == ["tree", "tree/file", "tree/right"]
    assert (build / "file").read_bytes() == b"content"


def test_only_a_build_that_is_under_way_is_answered(outputs):
    replaced, ended, unknown = outputs.start(), outputs.start(), outputs.start("other")
    ended.end()
    ended.end()  # Bazel repeats a call whose answer was lost.
    unknown.id = "unknown"
    for build in (replaced, ended, unknown):
        for call in (build.stage, build.finalize):
            with failing("FAILED_PRECONDITION"):
                call({"file": b"content"})
        with failing("FAILED_PRECONDITION"):
            build.stat("file")
    with failing("FAILED_PRECONDITION"):
        unknown.end()
    assert names_in(outputs) == ["other", "tree"]


def test_another_digest_function_and_instance(product, server):
    server.function, server.instance = "blake3", "main"
    outputs = OutputsMount(product, server.remote, "--digest-function=blake3", "--instance=main")
    assert b"startup --digest_function=blake3\n" in outputs.bazelrc
    assert b"build --remote_instance_name=main\n" in outputs.bazelrc
    build = outputs.start(
        args=packed(StartBuildArgs(digest_function="BLAKE3", instance_name="main"))
    )
    build.stage({"staged": (digest := server.add_blob(b"content"))})
    (build / "local").write_bytes((build / "staged").read_bytes())
    assert build.stat("staged", "local") == [digest] * 2


def _tree_message(innermost, depth, width):
    levels = [innermost.SerializeToString()]
    for _ in range(depth):
        below = [{"name": b"%0255d" % n, "digest": digest_of(levels[-1])} for n in range(width)]
        levels.append(Directory(directories=below).SerializeToString())
    return Tree(root=levels.pop(), children=levels).SerializeToString()


def test_a_directory_that_cannot_be_staged_whole_leaves_the_earlier_one(outputs, cached, server):
    build = outputs.start()
    build.stage(cached({"top/file": b"content"}))
    before = names_in(outputs)
    for name, target, *shape in (
        (b"..", b"a", 1, 1),
        (b"x" * 256, b"a", 1, 1),
        (b"link", WHITEOUT_TARGET, 1, 1),
        (b"link", b"a", 100, 1),
        (b"link", b"a", 14, 50),
    ):
        tree = _tree_message(Directory(symlinks=[{"name": name, "target": target}]), *shape)
        locator = packed(TreeArtifactLocator(tree_digest=server.add_blob(tree)))
        assert build.try_to_stage({"top": locator}) == ["INVALID_ARGUMENT"]
        assert names_in(outputs) == before
