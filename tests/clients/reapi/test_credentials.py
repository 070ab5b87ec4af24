"""TLS, headers and credential helpers; and that secrets stay secret."""

import json
from pathlib import Path

import pytest

from cas.clients.reapi import wire
from cas.clients.reapi.remote import choose_helper
from tests.clients.reapi.tls import Authority
from tests.support import model
from tests.support.environment import LOOPBACK, wait_until
from tests.support.fake_reapi.server import FakeReapi
from tests.support.model import MIB, File, noise
from tests.support.product import assert_unreadable

TREE = {b"a": File(b"first"), b"b": File(noise(3 * MIB))}
SECRET = "hunter2hunter2"


def test_mutual_tls(product, stack):
    tls = Authority(product.home, "a").server(is_mutual=True)
    arguments = (*stack(FakeReapi(tls=tls)).publish(TREE), "a", "--tls-ca=a-ca")
    authority = product.home / "a-ca"
    authority.write_text(authority.read_text(), "utf-16", newline="\r\n")  # As saved on Windows.
    assert product.run("cat", *arguments, "--tls-cert=a-cert", "--tls-key=a-key").stdout == b"first"
    authority.write_bytes(b"\x30\x82")
    assert "not in PEM format" in product.fails("cat", *arguments)


def test_a_wrong_token_is_refused_without_being_repeated(product, server):
    server.token = "another"
    said = product.mount_fails(*server.publish(TREE), "--header", f"Authorization: Bearer {SECRET}")
    assert "UNAUTHENTICATED" in said
    assert SECRET not in said


def test_secrets_show_nowhere(product, server):
    server.token = SECRET
    uri = f"https://user:{SECRET}@origin.test/x?token={SECRET}"
    options = ("--header", f"authorization=Bearer {SECRET}", "-q", f"http_header:X-Key={SECRET}")
    mounted = product.mount(*server.publish(TREE, uri), *options)
    assert (mounted / "a").read_bytes() == b"first"
    server.token = "rotated"
    assert_unreadable(mounted / "b")
    shown = [Path(path).read_bytes() for path in (f"/proc/{mounted.pid}/cmdline", "/proc/mounts")]
    shown.append(json.dumps(mounted.status()).encode())
    mounted.unmount()
    shown += [path.read_bytes() for path in product.home.rglob("*") if path.is_file()]
    assert b"UNAUTHENTICATED" in b"".join(shown)
    assert SECRET.encode() not in b"".join(shown)


def write_helper(product, script):
    (product.home / "helper").write_text(f"#!/bin/sh\n{script}\n")
    (product.home / "helper").chmod(0o755)


class Tokens:
    """A helper whose token is for one service, and a server that takes only the newest."""

    option = "--credential-helper=%workspace%/helper"

    def __init__(self, product, server):
        self._home, self._server = product.home, server
        write_helper(
            product,
            """uri=$(cut -d'"' -f4); echo "$1 $uri" >> asked\n"""
            """echo '{"headers": {"Authorization": ["Bearer '$(cat round)${uri##*/}'"]}}'""",
        )
        self.rotate("first")

    def rotate(self, name):
        (self._home / "round").write_text(name)
        self._server.token = lambda service: name + service

    def rotate_before(self, method):
        """The helper has given the old token for that call by then."""
        wait_until(lambda: self._server.requests[method], method)
        self.rotate(method)
        self._server.resume()


def test_a_helper_is_asked_once_for_each_service(product, server):
    mounted = product.mount(*server.publish(TREE), Tokens(product, server).option)
    assert model.differences(mounted.path, TREE) == []
    services = (wire.CAPABILITIES, wire.FETCH, wire.STORAGE, wire.BYTESTREAM)
    asked = [f"get https://{LOOPBACK}:{server.port}{each[:-1]}" for each in services]
    assert sorted((product.home / "asked").read_text().splitlines()) == sorted(asked)


@pytest.mark.parametrize("refuses_items", [False, True])
def test_a_mount_renews_a_refused_token(product, server, refuses_items):
    tokens, server.refuses_items = Tokens(product, server), refuses_items
    mounted = product.mount(*server.publish(TREE), tokens.option)
    assert model.differences(mounted.path, TREE) == []
    tokens.rotate("second")
    server.publish(changed := {b"new": File(b"new"), b"large": File(noise(2 * MIB, 1))})
    product.run("refresh", mounted.path)
    assert model.differences(mounted.path, changed) == []


@pytest.mark.parametrize(
    "method", ["GetCapabilities", "FindMissingBlobs", "BatchUpdateBlobs", "Write", "PushDirectory"]
)
def test_a_push_renews_a_refused_token(product, server, method):
    tokens, server.refuses_items, server.stalled = Tokens(product, server), True, {method}
    tree = model.write(TREE, product.home / "tree")
    with product.popen("push", tree, "urn:x", "--remote", server.remote, tokens.option) as push:
        tokens.rotate_before(method)
    assert push.returncode == 0
    assert set(server.blobs) >= {server.hash_of(file.data) for file in TREE.values()}


def test_a_token_that_stays_wrong_fails_at_once(product, server):
    tokens, server.token = Tokens(product, server), "another"
    assert "UNAUTHENTICATED" in product.mount_fails(*server.publish(TREE), tokens.option)
    assert max(map(len, server.requests.values())) == 1, "a call was repeated"


def test_a_binary_header_is_given_in_base64(product, server):
    product.run("ls", *server.publish(TREE), "--header=x-key-bin=AP8")
    assert server.headers["x-key-bin"] == b"\0\xff"


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo please log in >&2; exit 3", "exited with status 3: 'please log in'"),
        ("echo not json", "did not print the JSON"),
        ("""echo '{"headers": {"a": "not a list"}}'""", "did not print the JSON"),
        ("""echo '{"headers": {"a": ["two\\\\nlines"]}}'""", "not printable ASCII"),
    ],
)
def test_a_failing_helper_is_named(product, server, script, cause):
    write_helper(product, script)
    assert cause in product.mount_fails(*server.publish(TREE), "--credential-helper", "./helper")


@pytest.mark.parametrize(
    ("host", "expected"),
    [
        ("a.b.test", "exact"),
        ("x.b.test", "narrow"),
        ("b.test", "narrow"),
        ("ab.test", "wide"),
        ("x", "any"),
    ],
)
def test_the_most_specific_helper_wins(host, expected):
    assert (
        choose_helper(["a.b.test=exact", "*.b.test=narrow", "*.test=wide", "any"], host) == expected
    )
