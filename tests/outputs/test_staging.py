"""Staged outputs as files, and local ones beside them."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from cas.clients.reapi.protos import storage_pb2 as storage
from fsmount.outputs.protos.service_pb2 import TreeArtifactLocator
from tests.support.model import KIB, MIB, noise
from tests.support.output_service import ABSENT, DIRECTORY, UNTOLD, packed
from tests.support.served import digest_of


def test_only_reading_fetches(outputs, cached):
    data, build = noise(3 * MIB), outputs.start()
    build.stage(cached({"bin/a/out": data, "bin/empty": b"", "bin/é": b"accent"}))
    file = build / "bin/a/out"
    assert (file.stat().st_size, file.stat().st_mode) == (len(data), 0o100555)
    file.chmod(0o444)
    os.utime(file, (1, 2))
    os.link(file, build / "linked")
    (build / "pointer").symlink_to("bin/a/out")
    file.rename(build / "bin/a/moved")
    (build / "bin").rename(build / "other")
    assert build.stat("linked", "other/a/moved") == [digest_of(data)] * 2
    assert build.stat("bin/a/out", "other", "other/empty") == [ABSENT, DIRECTORY, digest_of(b"")]
    assert os.getxattr(build / "linked", "user.sha256").decode() == digest_of(data).hash
    assert sorted(os.listdir(build / "other")) == ["a", "empty", "é"]
    assert outputs.fetched() == 0
    assert (build / "other/a/moved").read_bytes() == (build / "linked").read_bytes() == data


def test_staging_replaces_what_the_kernel_has_seen(outputs, cached):
    build = outputs.start()
    build.stage(cached({"d/file": b"one", "d/folder/inner": b"one", "d/both": b"one"}))
    assert sorted(os.listdir(build / "d")) == ["both", "file", "folder"]
    assert (build / "d/folder/inner").read_bytes() == b"one"
    assert not (build / "d/new").exists()
    assert not (build / "d/folder/new").exists()
    with open(build / "d/file", "rb") as earlier:
        files = dict.fromkeys(("d/file", "d/folder", "d/both/inner", "d/new"), b"other")
        build.stage(cached(files))
        assert {path: (build / path).read_bytes() for path in files} == files
        assert earlier.read() == b"one"
    assert sorted(os.listdir(build / "d")) == ["both", "file", "folder", "new"]


def test_a_directory_is_staged_from_its_tree_message(outputs, server):
    inner = storage.Directory(files=[{"name": b"f", "digest": server.add_blob(b"content")}])
    root = storage.Directory(
        directories=[
            {"name": b"empty", "digest": digest_of(b"")},
            {"name": b"inner", "digest": digest_of(inner.SerializeToString())},
        ],
        symlinks=[{"name": b"link", "target": b"inner/f"}],
    )
    children = [b"", inner.SerializeToString()]
    tree = storage.Tree(root=root.SerializeToString(), children=children).SerializeToString()
    build = outputs.start()
    build.stage({"top": packed(TreeArtifactLocator(tree_digest=server.add_blob(tree)))})
    assert sorted(os.listdir(build / "top")) == ["empty", "inner", "link"]
    assert (build / "top/link").read_bytes() == b"content"


def test_batch_stat_follows_links_in_all_but_the_last_name(outputs, cached):
    build = outputs.start(output_path_aliases={"/nowhere/execroot/main/bazel-out": "."})
    build.stage(cached({"real/file": b"content"}))
    targets = {
        "relative": "real",
        "aliased": "/nowhere/execroot/main/bazel-out/real",
        "absolute": build / "real",
        "outside": "/nowhere",
        "above": "../other",
        "circle": "circle",
        "dangling": "absent",
    }
    for name, target in targets.items():
        (build / name).symlink_to(target)
    os.mkfifo(build / "pipe")
    answers = [digest_of(b"content")] * 3 + [UNTOLD] * 3 + [ABSENT]
    assert build.stat(*(f"{name}/file" for name in targets)) == answers
    assert build.stat(*targets, "pipe") == [UNTOLD] * 8
    assert build.stat("real/file/below", "x" * 300, "") == [ABSENT, ABSENT, DIRECTORY]


def _append(path):
    path.chmod(0o644)
    with open(path, "ab") as file:
        file.write(b"!")


def _overwrite_and_hide_it(path):
    before = path.stat()
    path.chmod(0o644)
    path.write_bytes(b"FIRST")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES = {
    "append": _append,
    "same size and time": _overwrite_and_hide_it,
    "another output": lambda path: path.with_name("other").rename(path),
    "a link to another": lambda path: (path.unlink(), os.link(path.with_name("other"), path)),
    "a symlink": lambda path: (path.unlink(), path.symlink_to("other")),
    "a copy": lambda path: (path.unlink(), shutil.copy2(path.with_name("other"), path)),
}


@pytest.mark.parametrize("is_staged", [True, False], ids=["staged", "local"])
def test_the_sweep_is_never_told_a_digest_that_bazel_does_not_remember(outputs, cached, is_staged):
    build, files = outputs.start(), {"kept": b"first"}
    for name in CHANGES:
        files |= {f"{name}/out": b"first", f"{name}/other": b"second"}
    if is_staged:
        build.stage(cached(files))
    for path, data in () if is_staged else files.items():
        (build / path).parent.mkdir(exist_ok=True)
        (build / path).write_bytes(data)
    build.finalize(files)
    build.end()
    for name, change in CHANGES.items():
        change(build / name / "out")
    answers = outputs.start().stat("kept", *(f"{name}/out" for name in CHANGES))
    assert answers == [digest_of(b"first")] + [UNTOLD] * len(CHANGES)


def test_workspaces_build_at_once(outputs, cached):
    def work(number):
        build = outputs.start(f"tree{number}")
        files = cached({f"d{each % 5}/f{each}": b"%d %d" % (number, each) for each in range(40)})
        for path, data in files.items():
            build.stage({path: data})
            (build / f"{path}.local").write_bytes((build / path).read_bytes())
            assert build.stat(path, f"{path}.local") == [digest_of(data)] * 2
        build.end()
        return sum(len(names) for _, _, names in os.walk(build.path))

    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(work, range(4))) == [80] * 4


@pytest.mark.parametrize("layout", ["bin/f{:03}.o", "bin/p{:03}/_objs/f.o"], ids=["flat", "spread"])
def test_an_action_gets_its_many_inputs_in_batches(outputs, cached, server, layout):
    files = cached({layout.format(number): noise(20 * KIB, number) for number in range(300)})
    build = outputs.start()
    build.stage(files)
    assert subprocess.check_output(["cat", *files], cwd=build.path) == b"".join(files.values())
    assert len(server.requests["BatchReadBlobs"]) + len(server.requests["Read"]) < 100


def test_reading_a_few_outputs_fetches_few(outputs, cached):
    files = cached({f"bin/f{number:03}": noise(100 * KIB, number) for number in range(200)})
    build = outputs.start()
    build.stage(files)
    for path in list(files)[::50]:
        assert (build / path).read_bytes() == files[path]
    assert outputs.fetched() < 3.2 * 4 * 100 * KIB


def test_a_staged_file_answers_a_stat_that_the_kernel_has_not_kept(outputs, cached):
    build = outputs.start()
    build.stage(cached({"file": b"content"}))
    command = ["stat", "--cached=never", "--format=%s", build / "file"]
    assert subprocess.check_output(command) == b"7\n"
