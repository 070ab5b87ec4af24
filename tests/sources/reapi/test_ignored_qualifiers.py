"""Servers that answer with something other than what was asked for."""

import base64
import json
import time

import pytest
from grpc import StatusCode

from cas.cache.store import Cache
from cas.digest import FUNCTIONS, SHA256
from tests.support import model
from tests.support.fake_reapi.server import FakeReapi
from tests.support.fake_reapi.settings import bazel_remote, buildbarn, buildbuddy
from tests.support.model import MIB, File, noise
from tests.support.served import Served

URL = "https://origin.test/file.bin"
REPOSITORY = "https://origin.test/org/repo"
PAGE = b"\n<!DOCTYPE html>\n<html>Sign in</html>"
DATA = noise(2 * MIB + 3)


def sri(algorithm, data):
    return f"{algorithm}-{base64.b64encode(FUNCTIONS[algorithm].digest_of(data).hash).decode()}"


def checksum(*values):
    return "-qchecksum.sri=" + " ".join(values)


@pytest.mark.parametrize(
    ("function", "algorithm"),
    [*(("sha256", each) for each in FUNCTIONS), ("blake3", "sha256"), ("sha1", "sha1")],
)
def test_a_checksum_is_checked_here(product, stack, function, algorithm):
    server = stack(FakeReapi(function, unimplemented={"FetchDirectory"}))
    server.files[URL] = server.add_blob(DATA)
    arguments = (URL, "--remote", server.remote)
    said = product.fails("cat", *arguments, checksum(sri(algorithm, b"other")))
    assert f"has the checksum {sri(algorithm, DATA)}" in said
    assert function != algorithm or not server.served
    assert product.run("cat", *arguments, checksum(sri(algorithm, DATA))).stdout == DATA


def test_one_of_several_checksums_will_do(product, stack):
    arguments = bazel_remote(stack).add_download(URL, DATA)
    wrong = sri("sha256", b"other"), sri("sha512", b"other")
    assert "has the checksum" in product.mount_fails(*arguments, checksum(*wrong))
    assert "checksum.sri is" in product.mount_fails(*arguments, checksum("crc32-AAAA"))
    mounted = product.mount(*arguments, checksum(wrong[0], sri("sha384", DATA)))
    assert (mounted / "file.bin").read_bytes() == DATA


def test_a_refresh_to_other_bytes_is_refused(product, stack):
    deployment = bazel_remote(stack)
    mounted = product.mount(
        *deployment.add_download(URL, b"right"), checksum(sri("sha1", b"right"))
    )
    deployment.add_download(URL, b"wrong")
    assert "has the checksum" in product.fails("refresh", mounted.path)
    assert (mounted / "file.bin").read_bytes() == b"right"


@pytest.mark.parametrize(
    ("qualifier", "cause"),
    [
        (("checksum.sri", sri("sha512", PAGE)), None),
        (("checksum.sri", sri("sha512", b"other")), "has the checksum"),
        (("checksum.sri", sri("sha256", b"other")), "has the checksum"),
        (("vcs.branch", "main"), "HTML page"),
    ],
)
def test_a_record_as_0_1_0_wrote_it_is_found_and_checked(product, qualifier, cause):
    remote, digest = "unix:/nowhere", SHA256.digest_of(PAGE)
    key = json.dumps(["asset", remote, "", None, [[URL], [qualifier]]]).encode()
    record = {"function": "sha256", "hash": digest.hash.hex(), "size": len(PAGE)}
    value = json.dumps(record | {"is_directory": False}).encode()
    with Cache(product.cache) as cache:
        cache.put_blocking([(b"root:" + SHA256.digest_of(key).hash, value), (digest, PAGE)])
    command = ("cat", URL, "--remote", remote, "-q", "=".join(qualifier), "--offline")
    assert cause in product.fails(*command) if cause else product.run(*command).stdout == PAGE


@pytest.mark.parametrize(
    ("url", "options"),
    [
        (REPOSITORY, ["--ref", "main"]),
        (REPOSITORY, ["--ref", 40 * "a"]),
        (REPOSITORY, ["-qscm.branch=main"]),
        (REPOSITORY, ["-qresource_type=application/x-git"]),
        (REPOSITORY + ".git", []),
        ("git+" + REPOSITORY, []),
        (REPOSITORY + ".tgz", ["-qdirectory=src"]),
    ],
)
def test_a_download_does_not_pass_for_a_tree(product, stack, url, options):
    arguments = bazel_remote(stack).add_download(url, b"not even a page")
    assert "it fetches only files" in product.mount_fails(*arguments, *options)


@pytest.mark.parametrize("imitation", [bazel_remote, buildbarn, buildbuddy])
def test_a_page_is_shown_only_if_a_page_was_meant(product, stack, imitation):
    deployment = imitation(stack)
    for url in (REPOSITORY, REPOSITORY + ".tar.gz"):
        assert "HTML page" in product.fails("cat", *deployment.add_download(url, PAGE))
    product.fails("cat", REPOSITORY, *deployment.arguments, "--ref", "main")
    for url, data in ((REPOSITORY + ".html", PAGE), (REPOSITORY + "/LICENSE", b"text")):
        assert product.run("cat", *deployment.add_download(url, data)).stdout == data


def test_a_file_that_was_pushed_under_a_ref_is_shown(product, stack):
    (product.home / "file").write_bytes(b"pushed")
    server = stack(FakeReapi(repeats_qualifiers=True))
    for uri, remote in ((URL, server.remote), ("urn:x", stack(Served(product)).remote)):
        arguments = (uri, "--remote", remote, "--ref", "v1")
        product.run("push", "file", *arguments)
        assert product.run("cat", *arguments).stdout == b"pushed"


def test_buildbarns_failures_are_told_at_once(product, stack):
    deployment = buildbarn(stack)
    assert "NOT_FOUND" in product.fails("cat", URL, *deployment.arguments)
    arguments = deployment.add_download(URL, b"data")
    assert "did not match" in product.fails("cat", *arguments, checksum(sri("sha256", b"other")))
    assert len(deployment.assets.requests["FetchBlob"]) == 3  # The first also for a push.


def test_a_refresh_keeps_a_pushed_tree_and_not_what_is_at_its_url(product, stack):
    deployment, tree = buildbarn(stack), {b"a": File(b"pushed")}
    deployment.assets.directories[URL] = deployment.cas.add_tree(tree)
    mounted = product.mount(*deployment.add_download(URL, PAGE))
    product.run("refresh", mounted.path)
    assert model.differences(mounted.path, tree) == []


@pytest.mark.parametrize("function", ["blake3", "sha1"])
def test_a_reply_that_names_no_digest_function(product, stack, function):
    arguments = buildbuddy(stack, function).add_download(URL, DATA)
    assert product.run("cat", *arguments).stdout == DATA


def test_an_outage_of_fetch_blob_is_waited_out(product, stack):
    deployment = buildbarn(stack)
    deployment.assets.failures["FetchBlob"] += [StatusCode.UNAVAILABLE, StatusCode.INTERNAL]
    assert product.run("cat", *deployment.add_download(URL, b"data")).stdout == b"data"


def test_a_busy_servers_reply_is_not_final(product, stack):
    server, arguments = (deployment := bazel_remote(stack)).cas, deployment.add_download(URL, b"x")
    statuses = [None, StatusCode.RESOURCE_EXHAUSTED, StatusCode.UNAVAILABLE]
    server.on_fetch = lambda _: setattr(server, "inline_status", statuses.pop())
    assert product.run("cat", *arguments).stdout == b"x"


def test_a_fetch_that_breaks_after_longer_than_the_timeout_is_made_again(product, server):
    def break_late(_):
        server.on_fetch = lambda _: setattr(server, "inline_status", None)
        server.inline_status = StatusCode.UNAVAILABLE
        time.sleep(1.5)

    server.on_fetch = break_late
    arguments = (*server.publish({b"a": File(b"x")}), "--timeout=1", "--fetch-timeout=60")
    assert product.run("cat", *arguments, "a").stdout == b"x"
