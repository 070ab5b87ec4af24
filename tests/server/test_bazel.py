"""Bazel as a client of the cache and of the downloader."""

import json
import socket
import threading

import pytest

from tests.support.bazel import BAZEL_GROUP, Bazel, current_bazel
from tests.support.environment import LOOPBACK, free_port
from tests.support.file_server import FileServer
from tests.support.model import MIB, noise
from tests.support.relay import Relay
from tests.support.served import Served, digest_of, metrics_at, name_of, sri

pytestmark = [BAZEL_GROUP, pytest.mark.timeout(400)]

RULE = """
def _download(context):
    downloads = json.decode(context.attr.downloads).items()
    for each in [context.download(output = name, block = False, **how) for name, how in downloads]:
        each.wait()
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


class InterruptedOrigin(FileServer):
    """Breaks off its first reply, and is then down for 20 s."""

    def __init__(self, *, refuses_connections):
        super().__init__()
        self.break_after.append(MIB)
        self._refuses_connections = refuses_connections
        self.is_back = threading.Event()

    def answer(self, exchange):
        if self.requests and not self.is_back.is_set():
            return exchange.reply(503)
        if not self.requests:
            if self._refuses_connections:
                self._server.shutdown()
                self._server.socket.close()
            threading.Timer(20, self._come_back).start()
        return super().answer(exchange)

    def _come_back(self):
        self.is_back.set()
        if self._refuses_connections:
            self._server.socket = socket.create_server((LOOPBACK, self.port))
            self.__enter__()


def joining(scratch, *downloads):
    """A workspace whose `out` is what they download, one after another."""
    named = json.dumps({f"{number}.data": each for number, each in enumerate(downloads)})
    module = f'use_repo_rule("//:rule.bzl", "download")(name = "files", downloads = {named!r})'
    files = {"MODULE.bazel": module, "rule.bzl": RULE, "BUILD": BUILD}
    return Bazel(scratch, files, current_bazel())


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
    bazel = Bazel(tmp_path, {"MODULE.bazel": "", "BUILD": build}, current_bazel())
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


def test_a_build_outlasts_origins_that_are_down_for_20_seconds(served, stack, tmp_path):
    origins = [stack(InterruptedOrigin(refuses_connections=each)) for each in (False, True)]
    files = [noise(3 * MIB, origin.url) for origin in origins]
    downloads = [
        {"url": origin.add("file", data), "sha256": digest_of(data).hash}
        for origin, data in zip(origins, files, strict=True)
    ]
    bazel = joining(tmp_path, *downloads)
    bazel.build(*through(served), "//:joined")
    assert bazel.output("out") == b"".join(files)
    assert [(each.is_back.is_set(), each.bytes_sent) for each in origins] == [(True, 3 * MIB)] * 2
