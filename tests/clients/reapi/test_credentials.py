"""TLS, headers and credential helpers; and that secrets stay secret."""

import json
from pathlib import Path

import grpc
import pytest
import trustme

from cas.clients.reapi.credentials import choose_helper
from tests.support.environment import LOOPBACK
from tests.support.fake_reapi import FakeReapi
from tests.support.model import File
from tests.support.product import assert_unreadable

TREE = {b"a": File(b"first"), b"b": File(b"second")}
SECRET = "hunter2hunter2"


def test_mutual_tls(product, stack):
    authority = trustme.CA()
    own, client = authority.issue_cert(LOOPBACK), authority.issue_cert("client.test")
    pair = (own.private_key_pem.bytes(), own.cert_chain_pems[0].bytes())
    tls = grpc.ssl_server_credentials([pair], authority.cert_pem.bytes(), require_client_auth=True)
    arguments = (*stack(FakeReapi(tls=tls)).publish(TREE), "a")
    # As saved on Windows.
    (product.home / "ca").write_text(authority.cert_pem.bytes().decode(), "utf-16", newline="\r\n")
    client.cert_chain_pems[0].write_to_path(product.home / "cert")
    client.private_key_pem.write_to_path(product.home / "key")
    identity = ("--tls-cert", "cert", "--tls-key", "key")

    assert product.run("cat", *arguments, "--tls-ca", "ca", *identity).stdout == b"first"
    assert "certificate" in product.fails("cat", *arguments, *identity).lower()
    assert "UNAVAILABLE" in product.fails("cat", *arguments, "--tls-ca", "ca")
    (product.home / "ca").write_bytes(b"\x30\x82")
    assert "not in PEM format" in product.fails("cat", *arguments, "--tls-ca", "ca")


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


def test_a_helper_is_asked_once_and_again_after_a_refusal(product, server):
    def rotate(token):
        server.token = token
        answer = {
            "headers": {"Authorization": [f"Bearer {token}"]},
            "expires": "2999-01-01T00:00:00Z",
        }
        (product.home / "answer").write_text(json.dumps(answer))

    write_helper(product, 'echo "$1 $(cat)" >> asked; cat answer')
    rotate("one")
    mounted = product.mount(*server.publish(TREE), "--credential-helper", "%workspace%/helper")
    assert (mounted / "a").read_bytes() == b"first"
    rotate("two")
    assert (mounted / "b").read_bytes() == b"second"
    question = f'get {{"uri": "https://{LOOPBACK}:{server.port}/"}}\n'
    assert (product.home / "asked").read_text() == question * 2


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
