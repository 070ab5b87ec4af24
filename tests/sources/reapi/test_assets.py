"""FetchDirectory and FetchBlob."""

import time

import pytest
from grpc import StatusCode

from tests.support import model
from tests.support.environment import LOOPBACK, RefusingPort
from tests.support.fake_reapi.server import FakeReapi
from tests.support.model import File
from tests.support.product import assert_unreadable

TREE = {b"a": File(b"first"), b"d": {b"b": File(b"second")}}


def test_the_request_carries_mirrors_qualifiers_timeout_and_age(product, server):
    server.publish(TREE, "https://mirror.test/x.git")
    options = ["--mirror", "https://mirror.test/x.git", "-q", "z=1=2", "--ref", "main"]
    options += ["--max-age", "1h", "--fetch-timeout", "90", "--remote", server.remote]
    assert product.run("cat", "https://origin.test/x.git", "a", *options).stdout == b"first"
    [request] = server.requests["FetchDirectory"]
    assert list(request.uris) == ["https://origin.test/x.git", "https://mirror.test/x.git"]
    assert [(q.name, q.value) for q in request.qualifiers] == [("vcs.branch", "main"), ("z", "1=2")]
    assert request.timeout.seconds == 90
    assert request.oldest_content_accepted.seconds == pytest.approx(time.time() - 3600, abs=120)


def test_what_may_move_is_asked_for_as_it_is_now_or_else_as_it_was_pushed(product, stack):
    server = stack(FakeReapi(pushed_is_old=True, denies_directories=True))
    arguments = server.publish(TREE, "https://origin.test/x.git")
    done = product.run("cat", *arguments, "a")
    assert (done.stdout, b"may be old" in done.stderr) == (b"first", True)
    product.run("cat", *arguments, "a", "--ref", "c" * 40)
    ages = [each.oldest_content_accepted.seconds for each in server.requests["FetchDirectory"]]
    assert ages == [pytest.approx(time.time(), abs=120), 0, 0]


def test_a_commit_that_was_asked_for_names_the_revision(product, server):
    mounted = product.mount(*server.publish(TREE, "https://origin.test/x.git"), "--ref", "C" * 40)
    assert mounted.status()["sources"]["."]["revision"] == "c" * 40


@pytest.mark.parametrize(
    "behaviour",
    [{}, {"empty_directory_reply": True}, {"unimplemented": {"FetchDirectory", "GetCapabilities"}}],
    ids=["not a directory", "bazel-remote", "BuildBuddy"],
)
def test_a_blob_mounts_as_a_directory_that_holds_it(product, stack, behaviour):
    server = stack(FakeReapi(**behaviour))
    server.files["https://origin.test/a%20b.txt?v=1"] = server.add_blob(b"content")
    arguments = ("https://origin.test/a%20b.txt?v=1", "--remote", server.remote)
    assert model.read_entry(product.mount(*arguments).path) == {b"a b.txt": File(b"content")}
    assert product.run("cat", *arguments, "--offline").stdout == b"content"


@pytest.mark.parametrize("code", ["NOT_FOUND", "PERMISSION_DENIED", "ABORTED", "DEADLINE_EXCEEDED"])
def test_an_inline_status_is_the_error(product, server, code):
    server.inline_status = StatusCode[code]
    said = product.mount_fails(*server.publish(TREE))
    assert f"could not fetch urn:test:tree: {code}: the origin said no" in said
    assert len(server.requests["FetchDirectory"]) == 1


def test_content_that_left_the_cas_is_fetched_again(product, server):
    mounted = product.mount(*server.publish(TREE))
    server.blobs.clear()
    server.on_fetch = lambda request: (
        request.HasField("oldest_content_accepted") and server.add_tree(TREE)
    )
    assert model.differences(mounted.path, TREE) == []


def test_content_that_stays_lost_is_an_io_error_with_one_log_line(product, server):
    mounted = product.mount(*server.publish(TREE))
    del server.blobs[server.hash_of(b"first")]
    assert_unreadable(mounted / "a")
    [line] = [line for line in mounted.log().splitlines() if "ERROR" in line]
    assert f"cannot read /a: blob sha256:{server.hash_of(b'first')}/5" in line
    assert "NOT_FOUND" in line


def test_offline_serves_what_was_read_and_sends_nothing(product, server):
    arguments = server.publish(TREE)
    assert "is not in the cache" in product.mount_fails(*arguments, "--offline")
    product.run("cat", *arguments, "a", "-q", "http_header:Authorization=old")
    calls = server.call_count()
    mounted = product.mount(*arguments, "--offline", "-q", "http_header:Authorization=new")
    assert (mounted / "a").read_bytes() == b"first"
    assert_unreadable(mounted / "d")
    assert "is not in the cache" in product.mount_fails(*arguments, "--offline", "--ref", "other")
    assert server.call_count() == calls


def test_an_unreachable_server_is_named(product):
    with RefusingPort() as port:
        said = product.mount_fails("urn:x", "--remote", f"grpc://{LOOPBACK}:{port}", "--timeout", 1)
    assert f"grpc://{LOOPBACK}:{port}" in said
    assert "Connection refused" in said


@pytest.mark.parametrize(
    ("method", "expected"),
    [("GetCapabilities", "did not answer"), ("FetchDirectory", "did not fetch")],
)
def test_a_silent_server_fails_the_mount(product, server, method, expected):
    server.stalled = {method}
    assert expected in product.mount_fails(*server.publish(TREE), "--timeout", "1")
