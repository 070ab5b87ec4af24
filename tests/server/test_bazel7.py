"""Bazel 7 as a client of the cache and of the downloader."""

import json

import pytest

from tests.support.bazel import BAZEL7_GROUP, Bazel, bazel7
from tests.support.environment import LOOPBACK, free_port
from tests.support.model import MIB, noise
from tests.support.relay import Relay
from tests.support.served import Served, digest_of, metrics_at, name_of, sri

pytestmark = [BAZEL7_GROUP, pytest.mark.timeout(400)]

RULE = """
def _download(context):
    for name, arguments in json.decode(context.attr.downloads).items():
        context.download(output = name, **arguments)
    public = 'package(default_visibility = ["//visibility:public"])\\n'
    context.file("BUILD", public + 'filegroup(name = "all", srcs = glob(["*.data"]))')

download = repository_rule(_download, attrs = {"downloads": attr.string()})
"""
BUILD = (
    'genrule(name = "joined", srcs = ["@files//:all"], outs = ["out"], cmd = "cat $(SRCS) > $@")'
)
HELPER = """#!/bin/sh
echo '{"headers": {"Authorization": ["Bearer for-the-server-alone"]}}'
"""


def joining(scratch, *downloads):
    """A workspace whose `out` is what they download, one after another."""
    named = json.dumps({f"{number}.data": each for number, each in enumerate(downloads)})
    workspace = f'load("//:rule.bzl", "download")\ndownload(name = "files", downloads = {named!r})'
    return Bazel(scratch, {"WORKSPACE": workspace, "rule.bzl": RULE, "BUILD": BUILD}, bazel7())


def through(served):
    return f"--experimental_remote_downloader={served.remote}", f"--remote_cache={served.remote}"


def test_downloads_and_the_cache_with_a_credential_helper(product, stack, origin, tmp_path):
    files = {function: noise(MIB, function) for function in ("sha256", "sha1", "blake3")}
    origin.authorization = "Bearer for-the-origin"
    downloads = [
        {
            "url": origin.add(function, data),
            "integrity": sri(data, function)["checksum.sri"],
            "headers": {"Authorization": origin.authorization},
        }
        for function, data in files.items()
    ]
    bazel = joining(tmp_path, *downloads)
    (tmp_path / "tokens").write_text("for-the-server-alone fetch,push")
    served = stack(Served(product, "--allow-origin", LOOPBACK, "--tokens", tmp_path / "tokens"))
    (helper := tmp_path / "helper").write_text(HELPER)
    helper.chmod(0o755)
    options = *through(served), f"--credential_helper={helper}"
    bazel.build(*options, "//:joined")
    assert "1 remote cache hit" in bazel.build(*options, "//:joined").stderr
    assert bazel.output("out") == b"".join(files.values())
    assert [headers["User-Agent"] for _, headers in origin.requests] == ["fsmount"] * 3


def test_an_interrupted_upload_goes_on(product, stack, tmp_path):
    data, metrics = noise(16 * MIB), free_port()
    build = 'genrule(name = "copy", srcs = ["in"], outs = ["out"], cmd = "cp $< $@")'
    bazel = Bazel(tmp_path, {"BUILD": build}, bazel7())
    (bazel.workspace / "in").write_bytes(data)
    served = stack(Served(product, "--metrics", f"{LOOPBACK}:{metrics}"))
    relay, sent, cuts = stack(Relay(served.port)), [], []
    name = name_of(digest_of(data)).encode()

    def before_any_data_and_then_midway(chunk):
        sent.append(len(chunk))
        is_due = [name in chunk, sum(sent) > 12 * MIB, False][len(cuts)]
        cuts.extend([chunk] * is_due)
        return is_due

    relay.cuts_at = before_any_data_and_then_midway
    bazel.build(
        f"--remote_cache=grpc://{LOOPBACK}:{relay.port}", "--remote_cache_compression", "//:copy"
    )
    assert (len(cuts), served.read(digest_of(data))) == (2, data)
    assert metrics_at(metrics)["fsmount_server_received_bytes_total"] < 18 * MIB
