"""FetchBlob and FetchDirectory, from origins on loopback."""

import base64
import hashlib
import io
import shutil
import subprocess
import tarfile
import threading
import time

import pytest
from google.rpc import code_pb2, error_details_pb2, status_pb2

from tests.support import model
from tests.support.environment import LOOPBACK, wait_until
from tests.support.file_server import FileServer
from tests.support.git import GitDaemon, GitHttp, Repository
from tests.support.model import MIB, File, Link, noise
from tests.support.served import Served, digest_of, failing, sri

TREE = {b"top": {b"a": File(b"one"), b"run": File(noise(MIB), True), b"to": Link(b"a")}}


def from_now(seconds):
    return {"seconds": int(time.time()) + seconds}


def archive(tmp_path, name="a.tar.gz"):
    command = ["zip", "-qry"] if name.endswith("zip") else ["tar", "-acf"]
    subprocess.run(
        [*command, tmp_path / name, "top"], cwd=model.write(TREE, tmp_path / "packed"), check=True
    )
    return (tmp_path / name).read_bytes()


def extracted(data, directory):
    directory.mkdir()
    subprocess.run(["tar", "-x"], input=data, cwd=directory, check=True)
    return directory


class HeldOrigin(FileServer):
    def __init__(self):
        super().__init__()
        self.asked, self.released = threading.Event(), threading.Event()

    def answer(self, exchange):
        self.asked.set()
        self.released.wait(60)
        super().answer(exchange)


def test_a_blob_is_fetched_once_until_a_newer_one_is_asked_for(served, origin):
    url = origin.add("a.tgz", noise(2 * MIB))
    reply = served.fetch("Blob", url)
    assert (reply.uri, served.read(reply.digest)) == (url, noise(2 * MIB))
    assert reply.expires_at.seconds > time.time() + 1000
    assert served.fetched("Blob", url, oldest_content_accepted=from_now(-60)) == reply.digest
    assert served.fetched("Blob", url, q=sri(noise(2 * MIB))) == reply.digest
    assert len(origin.requests) == 1
    assert served.fetched("Blob", url, oldest_content_accepted=from_now(3600)) == reply.digest
    assert (len(origin.requests), origin.bytes_sent) == (2, 2 * MIB)
    origin.add("a.tgz", b"new")
    assert served.fetched("Blob", url) == reply.digest
    assert served.fetched("Blob", url, q={"bazel.canonical_id": "other"}) == digest_of(b"new")
    assert served.fetched("Blob", url, oldest_content_accepted=from_now(3600)) == digest_of(b"new")


def test_failures_of_an_origin_are_inline(served, origin):
    url = origin.add("file", b"content")
    assert served.fetched("Blob", url, q=sri(b"content", "sha384")) == digest_of(b"content")
    wrong = served.fetch("Blob", url, q=sri(b"other"))
    assert wrong.status.code == code_pb2.ABORTED
    assert not served.has(wrong.digest)
    assert served.fetch("Blob", url + "-not").status.code == code_pb2.NOT_FOUND
    assert served.fetch("Directory", "urn:test:never").status.code == code_pb2.NOT_FOUND
    assert served.fetch("Directory", origin.add("a.tgz", b"")).status.code == code_pb2.ABORTED
    assert served.fetch("Blob", "http://[bad").status.code == code_pb2.ABORTED


def test_a_mirror_speaks_only_for_itself(served, origin):
    mirror, absent = origin.add("mirror", b"from the mirror"), f"{origin.url}/main"
    assert served.fetch("Blob", absent, mirror).uri == mirror
    assert served.fetch("Blob", absent).status.code == code_pb2.NOT_FOUND


def test_bad_requests_are_refused(served, origin):
    url = origin.add("file", b"content")
    with failing("INVALID_ARGUMENT") as caught:
        served.fetch("Blob", url, q={"colour": "red"})
    details = dict(caught.value.trailing_metadata())["grpc-status-details-bin"]
    detail = error_details_pb2.BadRequest.FromString(
        status_pb2.Status.FromString(details).details[0].value
    )
    assert [(each.field, each.description) for each in detail.field_violations] == [
        ("qualifiers.name", '"colour" not supported')
    ]
    for uris, qualifiers in (
        ([], {}),
        ([url] * 65, {}),
        ([url], [("directory", "a"), ("directory", "b")]),
        ([url], {"checksum.sri": "sha256-short"}),
        ([url], {"bazel.auth_headers": "["}),
    ):
        with failing("INVALID_ARGUMENT"):
            served.fetch("Blob", *uris, q=qualifiers)
    assert not origin.requests


def test_a_fetch_outlives_its_call_and_is_shared(served, stack):
    origin = stack(HeldOrigin())
    url = origin.add("slow", b"at last")
    with failing("DEADLINE_EXCEEDED"):
        served.fetch("Blob", url, deadline=0.5, timeout={"seconds": 60})
    assert origin.asked.wait(30)
    impatient = served.fetch("Blob", url, timeout={"nanos": 10**8})
    assert impatient.status.code == code_pb2.DEADLINE_EXCEEDED
    origin.released.set()
    wait_until(lambda: served.has(digest_of(b"at last")), "the fetch that nobody waits for")

    origin.released.clear()
    url = origin.add("crowded", b"for all")
    calls = [served.fetch("Blob", url, how="future") for _ in range(10)]
    origin.released.set()
    assert all(call.result().digest == digest_of(b"for all") for call in calls)
    assert len(origin.requests) == 2


def test_a_stalled_origin_does_not_hold_up_another(served, stack, origin):
    stalled = stack(HeldOrigin())
    calls = [served.fetch("Blob", stalled.add(f"f{n}", b"late"), how="future") for n in range(40)]
    try:
        with failing("DEADLINE_EXCEEDED"):
            served.fetch("Blob", stalled.add("last", b"late"), deadline=0.5)
        assert served.fetched("Blob", origin.add("a", b"soon"), deadline=10) == digest_of(b"soon")
    finally:
        stalled.released.set()
    assert all(call.result().digest == digest_of(b"late") for call in calls)


def test_a_tar_of_ours_is_not_passed_off_as_another_blob(served, origin, tmp_path):
    data = archive(tmp_path)
    url = origin.add("pushed.tgz", data)
    served.push(tmp_path / "packed", url, "-q", "=".join(*sri(data).items()))
    assert served.fetched("Blob", url, q=sri(data)) == digest_of(data)
    with failing("INVALID_ARGUMENT"):
        served.fetch("Blob", f"{origin.url}/a.git", q={"resource_type": "application/zip"})


@pytest.mark.parametrize("name", ["a.tar.gz", "a.zip"])
def test_an_archive_is_a_directory(served, origin, product, tmp_path, name):
    data = archive(tmp_path, name)
    url = origin.add(name, data)
    mounted = product.mount(url, "--remote", served.remote, "-q", "directory=top")
    assert not model.differences(mounted.path, TREE[b"top"])
    root = served.fetched("Directory", url, q=sri(data))
    assert served.fetch("Directory", url, q={"directory": "no"}).status.code == code_pb2.NOT_FOUND
    packed = served.read(served.fetched("Blob", url, q={"directory": "top"}))
    assert not model.differences(extracted(packed, tmp_path / "out"), TREE[b"top"])
    assert len(origin.requests) == 1
    assert served.fetch("Directory", url, q=sri(b"other")).status.code == code_pb2.ABORTED

    other = origin.add(f"other-{name}", data)
    assert served.fetched("Blob", other) == digest_of(data)
    assert served.fetched("Directory", other) == root
    assert len(origin.requests) == 3
    served.associate("Blob", digest_of(data), f"urn:test:{name}")
    assert served.fetched("Directory", f"urn:test:{name}") == root


@pytest.mark.parametrize("transport", [GitDaemon, GitHttp])
def test_git_gives_the_digest_that_a_push_of_its_files_gives(served, stack, tmp_path, transport):
    repository = Repository(tmp_path / "git/repo.git")
    first = repository.commit(TREE)
    url = stack(transport(tmp_path / "git")).url + "/repo.git"
    reply = served.fetch("Directory", url, q={"scm.branch": "main"})
    assert {each.name: each.value for each in reply.qualifiers}["vcs.commit"] == first
    served.push(model.write(TREE, tmp_path / "files"), f"urn:test:{transport.__name__}")
    assert served.fetched("Directory", f"urn:test:{transport.__name__}") == reply.digest

    repository.commit({b"new": File(b"new")})
    assert served.fetched("Directory", url, q={"vcs.branch": "main"}) == reply.digest
    assert served.fetched("Directory", url, q={"vcs.commit": first}) == reply.digest
    moved = served.fetched(
        "Blob", url, q={"vcs.branch": "main"}, oldest_content_accepted=from_now(5)
    )
    with tarfile.open(fileobj=io.BytesIO(served.read(moved))) as tar:
        assert tar.getnames() == ["new"]
    packed = served.fetched(
        "Blob", url, q={"vcs.commit": first, "resource_type": "application/x-tar"}
    )
    assert packed == served.fetched("Blob", f"urn:test:{transport.__name__}")
    assert not model.differences(extracted(served.read(packed), tmp_path / "out"), TREE)
    assert served.fetch("Directory", url, q={"vcs.branch": "no"}).status.code == code_pb2.NOT_FOUND


def test_git_with_a_submodule_and_lfs_in_another_digest_function(served, stack, product, tmp_path):
    origin, large = stack(GitHttp(tmp_path / "git")), noise(2 * MIB, "lfs")
    oid = hashlib.sha256(large).hexdigest()
    origin.lfs_objects[oid] = large
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize {len(large)}\n"
    tree = {
        b".gitmodules": File(b'[submodule "sub"]\npath = sub\nurl = ../inner.git\n'),
        b".gitattributes": File(b"*.bin filter=lfs\n"),
        b"a.bin": File(pointer.encode()),
    }
    inner = Repository(tmp_path / "git/inner.git").commit(TREE)
    Repository(tmp_path / "git/outer.git").commit(tree, {"sub": inner})
    mounted = product.mount(
        f"{origin.url}/outer.git", "--remote", served.remote, "--digest-function", "blake3"
    )
    assert not model.differences(mounted.path, tree | {b"sub": TREE, b"a.bin": File(large)})


def test_what_credentials_fetched_needs_them_or_its_checksum(served, origin, stack, tmp_path):
    secret = base64.b64encode(b"user:a-long-password").decode()
    git = stack(GitHttp(tmp_path / "git"))
    origin.authorization = git.authorization = f"Basic {secret}"
    commit = Repository(tmp_path / "git/private.git").commit({b"private": File(b"code")})
    url, repository = origin.add("private", b"private data"), f"{git.url}/private.git"
    for kind, uri, more in (("Blob", url, {}), ("Directory", repository, {"vcs.commit": commit})):
        digest = served.fetched(
            kind, uri, q=more | {"http_header:Authorization": f"Basic {secret}"}
        )
        before = len(origin.requests), len(git.requests)
        for same in (
            {"http_header_url:0:authorization": f"Basic {secret}"},
            {"bazel.auth_headers": f'{{"{uri}": {{"Authorization": "Basic {secret}"}}}}'},
        ):
            assert served.fetched(kind, uri, q=more | same) == digest
        assert (len(origin.requests), len(git.requests)) == before
        assert served.fetched(kind, uri.replace("//", "//user:a-long-password@"), q=more) == digest
        for other in ({}, {"http_header:Authorization": "Basic d3Jvbmc="}):
            assert served.fetch(kind, uri, q=more | other).status.code == code_pb2.PERMISSION_DENIED
    assert served.fetched("Blob", url, q=sri(b"private data")) == digest_of(b"private data")
    for path in (served.log, *filter(lambda each: each.is_file(), served.store.rglob("*"))):
        if path.stat().st_size < 64 * MIB:  # The others are mostly holes.
            assert secret.encode() not in path.read_bytes()
            assert b"a-long-password" not in path.read_bytes()


def test_a_commit_larger_than_the_work_area_is_still_fetched_in_batches(product, stack, tmp_path):
    tree = model.source_tree(directories=10, files_each=50, size=60_000)
    Repository(tmp_path / "git/a.git").commit(tree)
    origin = stack(GitHttp(tmp_path / "git"))
    served = stack(Served(product, "--allow-origin", LOOPBACK, "--store-size", "64M"))
    served.fetched("Directory", f"{origin.url}/a.git")
    assert len(origin.requests) < 100


def test_a_refresh_through_the_server_follows_the_branch(served, stack, product, tmp_path):
    repository = Repository(tmp_path / "git/repo.git")
    repository.commit(TREE)
    url = stack(GitHttp(tmp_path / "git")).url + "/repo.git"
    mounted = product.mount(url, "--remote", served.remote)
    repository.commit({b"new": File(b"new")})
    product.run("refresh", mounted.path)
    assert (mounted / "new").read_bytes() == b"new"


def test_a_mount_gets_its_own_commit_back_after_the_branch_has_moved(stack, product, tmp_path):
    served = stack(Served(product, "--allow-origin", LOOPBACK))
    repository = Repository(tmp_path / "git/repo.git")
    repository.commit(TREE)
    url = stack(GitHttp(tmp_path / "git")).url + "/repo.git"
    mounted = product.mount(url, "--ref", "main", "--remote", served.remote)
    repository.commit({b"new": File(b"new")})
    served.kill()
    shutil.rmtree(served.store)
    served.start()
    assert not model.differences(mounted.path, TREE)


def test_a_url_with_a_space_and_no_extension(served, origin, tmp_path):
    url = origin.add("my%20archive", archive(tmp_path))
    assert served.fetched("Directory", url.replace("%20", " ")) == served.fetched("Directory", url)
