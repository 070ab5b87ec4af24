"""`fsmount keep serve`, through HTTP."""

import socket

import pytest
import trustme
import urllib3

from tests.support.environment import LOOPBACK, wait_until
from tests.support.fake_keep import EMPTY_BLOCK, TOKEN, locator
from tests.support.keep_server import KeepServer
from tests.support.model import MIB

FOO = locator(b"foo").decode()
HASH = FOO[:32]
COLLECTIONS = "/arvados/v1/collections"


@pytest.fixture
def keep(product, stack):
    return stack(KeepServer(product))


def test_blocks_are_written_and_read_with_signatures(keep):
    written = keep.request("PUT", f"/{HASH}", b"foo")
    signed = written.data.decode().strip()
    assert (signed[:36], written.headers["X-Keep-Replicas-Stored"]) == (f"{FOO}+A", "1")
    assert keep.request("GET", f"/{signed}").data == b"foo"
    assert keep.request("HEAD", f"/{signed}").headers["Content-Length"] == "3"
    assert keep.put_block(iter([b"f", b"oo"])).startswith(FOO)
    for method, path, body, status in (
        ("GET", EMPTY_BLOCK.decode(), None, 200),
        ("HEAD", signed.replace("+3+", "+"), None, 200),
        ("GET", signed.replace("+3+", "+"), None, 405),
        ("GET", signed.replace("+3+", "+4+"), None, 404),
        ("GET", FOO, None, 400),
        ("GET", signed[:-8] + "7fffffff", None, 400),
        ("GET", "../format", None, 400),
        ("DELETE", signed, None, 405),
        ("PUT", HASH, b"bar", 400),
        ("PUT", f"{HASH}+4", b"foo", 400),
        ("POST", "", bytes(64 * MIB + 1), 413),
    ):
        assert keep.request(method, f"/{path}", body).status == status, (method, path)
    assert keep.request("GET", f"/{signed}", token="another").status == 400
    assert keep.blocks() == {HASH}


def test_a_damaged_block_is_reported_and_mended(keep):
    signed = keep.put_block(b"foo")
    next(keep.store.glob("blocks/*/*")).write_bytes(b"fox")
    assert keep.request("HEAD", f"/{signed}").status == 502
    keep.put_block(b"foo")
    assert keep.request("GET", f"/{signed}").data == b"foo"


def test_a_damaged_manifest_is_mended_by_storing_it_again(keep):
    manifest = f". {keep.put_block(b'foo')} 0:3:foo\n"
    path = keep.store / "manifests" / keep.create(manifest)["portable_data_hash"]
    path.write_text("damaged")
    assert keep.save(manifest).status == 200
    assert path.read_text() == f". {FOO} 0:3:foo\n"


def test_a_collection_needs_valid_signatures(keep):
    signed = keep.put_block(b"foo")
    assert keep.save(f". {FOO} 0:3:foo\n").status == 403
    assert keep.save(f". {signed} 0:3:foo\n", token="another").status == 403
    assert "line 1" in keep.save(f". {signed} 0:4:foo\n").json()["errors"][0]
    for body in (b"[", b"[1]", b'{"manifest_text": 1}', b'{"name": []}', b'{"collection": 1}'):
        assert keep.request("POST", COLLECTIONS, body).status in (400, 422)
    assert keep.request("POST", COLLECTIONS, b'{"properties": {"a": NaN}}').status == 422
    for query in ("filters=1", "filters=[[1]]", "limit=x", "limit=1e999", "order=[1]", "offset=-1"):
        assert keep.request("GET", f"{COLLECTIONS}?{query}").status == 422
    assert keep.request("GET", COLLECTIONS).json()["items"] == []
    created = keep.create(f". {signed} 0:3:foo\n")
    assert created["portable_data_hash"] == "1f4b0bc7583c2a7f9102c395f4ffc5e3+45"
    for body in (b'{"replace_files": {"/foo": ""}}', b'{"collection": {"is_trashed": true}}'):
        assert keep.request("PUT", f"{COLLECTIONS}/{created['uuid']}", body).status == 422
    changed = keep.save("", created["uuid"]).json()
    assert (changed["uuid"], changed["manifest_text"]) == (created["uuid"], "")


def test_what_was_acknowledged_survives_a_kill_and_the_rest_is_cleared(product, stack, keep):
    uuid = keep.create(f". {keep.put_block(b'foo')} 0:3:foo\n")["uuid"]
    with socket.create_connection((LOOPBACK, keep.port)) as client:
        client.sendall(b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nhalf")
        wait_until(lambda: any(keep.store.glob("incoming/*")), "the upload to begin")
        keep.kill()
    again = stack(KeepServer(product, store=keep.store))
    assert product.run("cat", f"keep:{uuid}", "foo", env=again.environment).stdout == b"foo"
    assert list(keep.store.glob("incoming/*")) == []


def test_tokens_and_rights(product, stack):
    reader = "a-token-that-may-only-read"
    (product.home / "tokens").write_text(f"{TOKEN} fetch,push\n{reader}\n")
    keep = stack(KeepServer(product, "--tokens", "tokens", "--unsigned-reads"))
    assert [keep.request("POST", "/", b"foo", t).status for t in (None, "x", reader, TOKEN)] == [
        401,
        401,
        403,
        200,
    ]
    assert [keep.request("GET", f"/{FOO}", token=t).status for t in (None, reader)] == [401, 200]
    assert [keep.save("", token=t).status for t in (None, reader, TOKEN)] == [401, 403, 200]
    config = [keep.request(m, "/arvados/v1/config", token=None).status for m in ("GET", "POST")]
    assert config == [200, 401]
    disguised = {"X-HTTP-Method-Override": "GET"}
    assert "items" in keep.save("", token=reader, **disguised).json()
    assert keep.request("POST", "/", b"bar", reader, **disguised).status == 403


@pytest.mark.filterwarnings("ignore::urllib3.exceptions.InsecureRequestWarning")
def test_only_clients_with_a_certificate_are_admitted(product, stack, capfd):
    authority, pem = trustme.CA(), product.home / "client.pem"
    authority.cert_pem.write_to_path(product.home / "ca.pem")
    keep = stack(KeepServer(product, "--tls-client-ca", "ca.pem", tls=True))

    def store_with(issuer):
        issuer.issue_cert("client.test").private_key_and_cert_chain_pem.write_to_path(pem)
        with urllib3.PoolManager(retries=False, cert_reqs="NONE", cert_file=pem) as pool:
            return pool.request("POST", f"{keep.url}/", body=b"foo")

    for refused in (lambda: keep.put_block(b"foo"), lambda: store_with(trustme.CA())):
        with pytest.raises(urllib3.exceptions.HTTPError):
            refused()
    assert keep.blocks() == set()
    assert store_with(authority).status == 200
    assert capfd.readouterr().err.count("refused a client without a certificate") == 2


def test_the_defaults_are_safe(product, keep):
    assert keep.request("POST", "/", b"foo", Origin="null").status == 403
    assert keep.request("GET", COLLECTIONS, Host="name.invalid").status == 403
    serve = ("keep", "serve", "--listen", "0", "--store")
    assert "another server" in product.fails(*serve, keep.store)
    assert "has other files" in product.fails(*serve, product.home)
    taken = ("--listen", keep.port)
    assert "already in use" in product.fails(*serve, "other", *taken)
    (product.home / "other/format").write_text("fsmount keep store 2\n")
    assert "this version reads" in product.fails(*serve, "other")
    assert (keep.store / "signing-key").stat().st_mode & 0o077 == 0
