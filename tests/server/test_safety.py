"""Who may call, and what the server may reach. Only the tests' own servers are ever named to it."""

import base64
from ipaddress import ip_address

import grpc
import pytest
import trustme
from google.rpc import code_pb2

from cas.errors import DeniedError, InputError
from cas.fetching.origin_policy import Allowance, OriginPolicy, is_public
from cas.server.exposure import Rights, Tokens
from tests.support.environment import LOOPBACK
from tests.support.file_server import FileServer
from tests.support.git import GitDaemon, GitHttp, Repository
from tests.support.model import File
from tests.support.served import Client, Served, failing

NOT_PUBLIC = """0.0.0.0 127.0.0.1 127.9.9.9 10.1.2.3 172.16.0.1 192.168.1.1 169.254.1.1 100.64.0.1
192.0.0.8 198.18.0.1 224.0.0.1 255.255.255.255 :: ::1 fe80::1 fc00::1 fec0::1 ff02::1 ::127.0.0.1
::ffff:127.0.0.1 ::ffff:10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 2002:7f00:1:: 2001::1"""
PUBLIC = "1.2.3.4 172.32.0.1 2600::1 ::ffff:1.2.3.4 64:ff9b::1.2.3.4"


def test_which_addresses_are_public():
    assert [each for each in NOT_PUBLIC.split() if is_public(ip_address(each))] == []
    assert [each for each in PUBLIC.split() if not is_public(ip_address(each))] == []


@pytest.mark.parametrize(
    ("allowed", "is_permitted"),
    [
        *(
            (each, True)
            for each in ("Git.Test.", "*.test", "git.test:80", "10.0.0.0/8", "10.0.0.1:80")
        ),
        *(
            (each, False)
            for each in ("test", "*.git.test", "*.est", "git.test:81", "[::1]:80", "::1")
        ),
    ],
)
def test_allowances(allowed, is_permitted):
    policy = OriginPolicy((Allowance.parse(allowed),))
    found = policy.permitted("git.test", 80, ["10.0.0.1", "1.2.3.4"])
    assert found == ["10.0.0.1"] * is_permitted + ["1.2.3.4"]
    with pytest.raises(DeniedError):
        policy.permitted("other.example", 80, ["192.168.0.1"])


@pytest.mark.parametrize("host", ["10.0.0.1\0.test", "10.0.0.1 .test"])
def test_a_domain_covers_only_names_that_a_resolver_reads_to_the_end(host):
    with pytest.raises(DeniedError):
        OriginPolicy((Allowance.parse("*.test"),)).permitted(host, 80, ["10.0.0.1"])


@pytest.mark.parametrize("text", ["", "*", "http://host", "a b", "host:port", "host:99999"])
def test_a_malformed_allowance(text):
    with pytest.raises(InputError):
        Allowance.parse(text)


def assert_denied(served, kind, uri):
    status = served.fetch(kind, uri).status
    assert status.code == code_pb2.PERMISSION_DENIED, (uri, status.message)


def test_only_allowed_origins_are_reached(product, stack, origin, tmp_path):
    commit = Repository(tmp_path / "git/inner.git").commit({b"secret": File(b"secret")})
    private, private_git = stack(FileServer()), stack(GitHttp(tmp_path / "git"))
    git, daemon = stack(GitHttp(tmp_path / "git")), stack(GitDaemon(tmp_path / "git"))
    allowed = (f"--allow-origin={LOOPBACK}:{each.port}" for each in (origin, git))
    served = stack(Served(product, *allowed))
    url = private.add("secret.txt", b"secret")
    (tmp_path / "secret.txt").write_text("secret")
    refs = "/inner.git/info/refs"
    origin.redirects = {
        "/away.txt": url,
        "/away.git/info/refs": f"{private_git.url}{refs}?service=git-upload-pack",
        "/moved.git/info/refs": f"{git.url}{refs}?service=git-upload-pack",
    }
    spellings = (url.replace(LOOPBACK, host) for host in ("localhost", "2130706433", "0x7f.1"))
    local = (f"{tmp_path}/secret.txt", f"file://{tmp_path}/secret.txt")
    for uri in (url, *spellings, *local, f"{origin.url}/away.txt"):
        assert_denied(served, "Blob", uri)
        assert_denied(served, "Directory", uri)
    repositories = (
        f"{private_git.url}/inner.git",
        f"{origin.url}/away.git",
        f"{daemon.url}/inner.git",
        f"ssh://{LOOPBACK}:{private.port}/inner.git",
        f"file://{tmp_path}/git/inner.git",
        f"{tmp_path}/git/inner.git",
    )
    for number, uri in enumerate(repositories):
        assert_denied(served, "Directory", f"git+{uri}")
        modules = File(f'[submodule "s"]\npath = s\nurl = {uri}\n'.encode())
        Repository(tmp_path / f"git/{number}.git").commit({b".gitmodules": modules}, {"s": commit})
        assert_denied(served, "Directory", f"{git.url}/{number}.git")
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'1' * 64}\nsize 5\n"
    Repository(tmp_path / "git/lfs.git").commit(
        {
            b".lfsconfig": File(f"[lfs]\nurl = {private.url}/lfs\n".encode()),
            b".gitattributes": File(b"a filter=lfs\n"),
            b"a": File(pointer.encode()),
        }
    )
    assert_denied(served, "Directory", f"{git.url}/lfs.git")
    assert private.requests == private_git.requests == []
    assert served.fetched("Directory", f"{origin.url}/moved.git").size_bytes


def test_the_operators_own_credentials_are_not_lent(product, stack, origin, tmp_path):
    git = stack(GitHttp(tmp_path / "git"))
    Repository(tmp_path / "git/a.git").commit({b"a": File(b"a")})
    origin.authorization = git.authorization = "Basic " + base64.b64encode(b"me:secret").decode()
    (product.home / ".netrc").write_text(f"machine {LOOPBACK} login me password secret\n")
    (product.home / ".gitconfig").write_text(
        f"[http]\nextraHeader = Authorization: {git.authorization}\n"
    )
    served = stack(Served(product, "--allow-origin", LOOPBACK))
    for uri in (origin.add("a.txt", b"a"), f"{git.url}/a.git"):
        product.run("ls", uri)
        assert_denied(served, "Directory", uri)


def test_an_https_origin_is_verified(product, stack, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    product.environment["SSL_CERT_FILE"] = str(tmp_path / "ca.pem")
    served = stack(Served(product, "--allow-origin", LOOPBACK))
    right, wrong = (
        stack(FileServer(authority.issue_cert(name))) for name in (LOOPBACK, "other.test")
    )
    assert served.read(served.fetched("Blob", right.add("a", b"secure"))) == b"secure"
    assert "certificate" in served.fetch("Blob", wrong.add("a", b"secure")).status.message


def test_the_network_needs_protection(product):
    said = product.fails("serve", "--listen", "0.0.0.0:0", "--store", "store", status=2)
    assert "--insecure-open-to-network" in said


@pytest.mark.parametrize(
    "text",
    [
        "T fetch, Push # Ann",
        "T\tfetch,push\t# Ann",
        "T push\nT fetch\n",
        '"T" fetch,push \r\n',
        'T,"fetch,push"',
        "T;fetch;push",
        "T Label=ann@example.test push fetch",
        "T,'label=ci',fetch,push",
    ],
)
def test_tokens_as_people_write_them(tmp_path, text):
    token = "0123456789+/#abc=="
    (tmp_path / "tokens").write_text(text.replace("T", token))
    assert Tokens.load(tmp_path / "tokens").rights_of(token) == Rights.ALL


@pytest.mark.parametrize("by", ["token", "certificate"])
def test_fetching_and_pushing_are_separate_rights(product, stack, tmp_path, by):
    authority, pem, trusted = trustme.CA(), tmp_path / "server.pem", tmp_path / "ca.pem"
    authority.issue_cert(LOOPBACK).private_key_and_cert_chain_pem.write_to_path(pem)
    authority.cert_pem.write_to_path(trusted)
    (tmp_path / "tokens").write_text("reader.example.test\nwriter.example.test fetch,push\n")
    guard = (
        ["--tokens", tmp_path / "tokens"]
        if by == "token"
        else ["--tls-client-ca", trusted, "--allow-push", "writer.example.test"]
    )
    served = stack(Served(product, "--tls-cert", pem, "--tls-key", pem, *guard))

    def client(name):
        own = authority.issue_cert(name).private_key_and_cert_chain_pem.bytes() if name else None
        tls = grpc.ssl_channel_credentials(trusted.read_bytes(), own, own)
        client = Client(served.port, tls, name if by == "token" else None)
        stack(client.channel)
        return client

    reader, writer = client("reader.example.test"), client("writer.example.test")
    digest = writer.upload(b"guarded")
    writer.associate("Blob", digest, "urn:test:guarded")
    assert reader.read(reader.fetched("Blob", "urn:test:guarded")) == b"guarded"
    with failing("PERMISSION_DENIED"):
        reader.upload(b"other")
    with failing("PERMISSION_DENIED"):
        reader.associate("Blob", digest, "urn:test:other")
    with failing("UNAUTHENTICATED" if by == "token" else "UNAVAILABLE"):
        client(None).read(digest)
