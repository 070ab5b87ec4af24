"""A mistake fails at once with a remedy, and an outage is waited out."""

import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from grpc import StatusCode

from tests.clients.reapi.tls import Authority
from tests.support import model
from tests.support.environment import LOOPBACK, RefusingPort, wait_until
from tests.support.fake_reapi.server import FakeReapi
from tests.support.model import MIB, File, noise
from tests.support.relay import Relay
from tests.support.served import Served

TREE = {b"small": File(b"small"), b"large": File(noise(3 * MIB))}
TRUST = ("--tls-ca", "a-ca")
OUTAGE_SECONDS = 20


@pytest.fixture
def authority(product):
    Authority(product.home, "b")
    return Authority(product.home, "a")


def fails_at_once(product, scheme, port, *options):
    said = product.fails("ls", "urn:x", "--remote", f"{scheme}://{LOOPBACK}:{port}", *options)
    assert "gave up" not in said
    return said


@pytest.mark.parametrize(
    ("tls", "scheme", "options", "remedy"),
    [
        (None, "grpcs", (), "use grpc://"),
        ({}, "grpc", (), "use grpcs://"),
        ({"is_mutual": True}, "grpc", (), "use grpcs://"),
        ({}, "grpcs", ("--tls-ca", "b-ca"), "check --tls-ca"),
        ({"host": "other.test"}, "grpcs", TRUST, "for another host"),
        ({"is_mutual": True}, "grpcs", TRUST, "give --tls-cert"),
        ({"is_mutual": True}, "grpcs", (*TRUST, "--tls-cert=b-cert", "--tls-key=b-key"), "refuses"),
        ({}, "grpcs", (*TRUST, "--tls-cert=a-cert", "--tls-key=b-key"), "certificate's own"),
    ],
)
def test_wrong_tls(product, stack, authority, tls, scheme, options, remedy):
    server = stack(FakeReapi(tls=None if tls is None else authority.server(**tls)))
    assert remedy in fails_at_once(product, scheme, server.port, *options)


@pytest.mark.parametrize(("scheme", "options"), [("grpc", ()), ("grpcs", TRUST)])
def test_a_web_server(product, stack, authority, scheme, options):
    web = stack(ThreadingHTTPServer((LOOPBACK, 0), BaseHTTPRequestHandler))
    if scheme == "grpcs":
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.ca.issue_cert(LOOPBACK).configure_cert(context)
        web.socket = context.wrap_socket(web.socket, server_side=True)
    threading.Thread(target=web.serve_forever).start()
    try:
        assert "not gRPC" in fails_at_once(product, scheme, web.server_port, *options)
    finally:
        web.shutdown()


@pytest.mark.parametrize("scheme", ["grpc", "grpcs"])
def test_a_proxy_whose_server_is_down_is_no_mistake(product, stack, scheme):
    remote = f"{scheme}://{LOOPBACK}:{stack(Relay(stack(RefusingPort()))).port}"
    assert "gave up" in product.fails("ls", "urn:x", "--remote", remote, "--timeout=1")


@pytest.mark.parametrize(
    ("code", "words", "may_pass"),
    [
        ("INTERNAL", "Exception deserializing request!", False),
        ("UNKNOWN", "Received http2 header with status: 302", False),
        ("UNKNOWN", "the database is restarting", True),
        ("INTERNAL", "stream terminated by RST_STREAM", True),
        ("UNAVAILABLE", "the backend's certificate: DNS resolution failed", True),
    ],
)
def test_a_status_is_retried_unless_it_cannot_pass(product, server, code, words, may_pass):
    for method in ("GetCapabilities", "FetchDirectory"):  # They are asked at once.
        server.failures[method].append((StatusCode[code], words))
    assert (product.run("ls", *server.publish(TREE), check=False).returncode == 0) == may_pass


def test_a_restart_is_waited_out(product, stack, authority):
    """By a mount, a read, a push and a read through `serve --upstream`."""
    server = stack(FakeReapi(tls=authority.server(is_mutual=True)))
    tls = (*TRUST, "--tls-cert=a-cert", "--tls-key=a-key")
    upstream = [f"--upstream-tls-{kind}={product.home}/a-{kind}" for kind in ("ca", "cert", "key")]
    served = stack(Served(product, "--upstream", server.remote, *upstream))
    mounted = product.mount(*server.publish(TREE), *tls)
    other = server.publish({b"other": File(b"other")}, "urn:other")
    pushed, proxied = noise(5 * MIB, 1), server.add_blob(noise(3 * MIB, 2))
    (product.home / "file").write_bytes(pushed)
    server.stalled = {server.hash_of(TREE[b"large"].data), server.hash_of(pushed), proxied.hash}
    server.stall_after = MIB
    with ThreadPoolExecutor(5) as pool:
        large = pool.submit((mounted / "large").read_bytes)
        through = pool.submit(served.read, proxied)
        push = pool.submit(product.run, "push", "file", "urn:f", "--remote", server.remote, *tls)
        wait_until(lambda: server.requests["Write"] and len(server.requests["Read"]) > 1, "calls")
        with server.down():
            late = pool.submit(product.mount, *other, *tls)
            time.sleep(OUTAGE_SECONDS)
        assert large.result() == TREE[b"large"].data
        assert through.result() == noise(3 * MIB, 2)
        assert model.read_entry(late.result().path) == {b"other": File(b"other")}
        push.result()
    assert server.blobs[server.files["urn:f"].hash] == pushed
