"""Real clients of the server, and a real CAS behind it."""

import hashlib
import os
import subprocess
from contextlib import ExitStack

import pytest

from benchmarks.remote_asset import PREFETCH, BuildboxFuse
from tests.support import model
from tests.support.bazel import Bazel
from tests.support.buildgrid import BuildGrid
from tests.support.environment import LOOPBACK, peer_program
from tests.support.git import GitHttp, Repository
from tests.support.model import MIB, File, Link, noise
from tests.support.served import Served, digest_of, name_of

TREE = model.source_tree(4, 5) | {b"large": File(noise(5 * MIB), True), b"link": Link(b"large")}

RULE = """
def _download(context):
    context.download(context.attr.url, "data", context.attr.sha256)
    context.file("BUILD", 'exports_files(["data"])')

download = repository_rule(_download, attrs = {"url": attr.string(), "sha256": attr.string()})
"""
BUILD = """
genrule(name = "good", srcs = ["@good//:data"], outs = ["good.out"], cmd = "cp $< $@")
genrule(name = "bad", srcs = ["@bad//:data"], outs = ["bad.out"], cmd = "cp $< $@")
"""


@pytest.mark.timeout(400)
def test_bazel_downloads_through_it(served, origin, tmp_path):
    data = noise(2 * MIB, "bazel")
    url, checksum = origin.add("data", data), hashlib.sha256(data).hexdigest()
    workspace = (
        'load("//:rule.bzl", "download")\n'
        f'download(name = "good", url = "{url}", sha256 = "{checksum}")\n'
        f'download(name = "bad", url = "{url}", sha256 = "{"1" * 64}")\n'
    )
    bazel = Bazel(tmp_path, {"WORKSPACE": workspace, "rule.bzl": RULE, "BUILD": BUILD})
    remote = f"--experimental_remote_downloader={served.remote}", f"--remote_cache={served.remote}"
    bazel.build(*remote, "//:good")
    assert [headers["User-Agent"] for _, headers in origin.requests] == ["fsmount"]
    assert "1 remote cache hit" in bazel.build(*remote, "//:good").stderr
    assert (bazel.output("good.out"), len(origin.requests)) == (data, 1)
    assert bazel.build(*remote, "//:bad", check=False).returncode == 1
    assert f'code=ABORTED cause="{url} has the checksum' in served.log.read_text()


def test_buildstream_pushes_and_pulls(served, tmp_path):
    project = tmp_path / "project"
    subprocess.run(
        ["tar", "-cf", project.with_suffix(".tar"), "tree"],
        cwd=model.write(TREE, tmp_path / "tree").parent,
        check=True,
    )
    checksum = hashlib.sha256(project.with_suffix(".tar").read_bytes()).hexdigest()
    project.mkdir()
    remote = f"- url: http://{LOOPBACK}:{served.port}\n  push: true\n"
    (project / "project.conf").write_text(
        f"name: test\nmin-version: 2.0\nartifacts:\n{remote}source-caches:\n{remote}"
    )
    (project / "a.bst").write_text(
        f"kind: import\nsources:\n- kind: tar\n  url: file://{project}.tar\n  ref: {checksum}\n"
    )

    def bst(home, *arguments):
        (tmp_path / home).mkdir(exist_ok=True)
        done = subprocess.run(
            [peer_program("buildstream", "bin/bst"), "--no-interactive", *arguments],
            cwd=project,
            env={"PATH": os.environ["PATH"], "HOME": str(tmp_path / home), "LC_ALL": "C.UTF-8"},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stderr

    said = bst("first", "build", "a.bst")
    assert "Pushed artifact" in said
    assert "Pushed source" in said
    project.with_suffix(".tar").unlink()
    bst("second", "artifact", "checkout", "a.bst", "--directory", tmp_path / "artifact")
    assert not model.differences(tmp_path / "artifact", TREE)
    bst("third", "source", "checkout", "a.bst", "--directory", tmp_path / "source")
    assert not model.differences(tmp_path / "source/a", TREE)


def test_buildbox_fuse_mounts_a_tree_from_git(served, stack, tmp_path):
    Repository(tmp_path / "git/a.git").commit(TREE)
    root = served.fetched("Directory", stack(GitHttp(tmp_path / "git")).url + "/a.git")
    peer = BuildboxFuse(stack(ExitStack()), name_of(root), PREFETCH)
    peer.mount(served.port)
    assert not model.differences(peer.path, TREE)


def test_two_servers_share_one_buildgrid(product, stack, origin, tmp_path):
    grid = stack(BuildGrid(tmp_path / "grid"))
    options = "--upstream", grid.remote, "--allow-origin", LOOPBACK
    first, second = stack(Served(product, *options)), stack(Served(product, *options))
    root = first.push(model.write(TREE, tmp_path / "tree"), "urn:test:tree").stdout.decode().strip()
    url = origin.add("file", noise(3 * MIB))
    assert first.fetched("Blob", url) == digest_of(noise(3 * MIB))
    first.kill()
    assert not model.differences(
        product.mount("urn:test:tree", "--remote", second.remote).path, TREE
    )
    assert second.read(second.fetched("Blob", url), read_offset=7) == noise(3 * MIB)[7:]
    assert len(origin.requests) == 1
    direct = product.mount(
        f"cas:{root}", "--remote", grid.remote, "--cache-dir", tmp_path / "empty"
    )
    assert not model.differences(direct.path, TREE)

    next((tmp_path / "grid").rglob(f"*{digest_of(noise(3 * MIB)).hash[2:]}*")).unlink()
    assert second.read(second.fetched("Blob", url)) == noise(3 * MIB)
    assert len(origin.requests) == 2
