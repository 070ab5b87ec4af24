"""Looking after a server: its store, its tokens and certificates, and its log."""

import json
import os
import shlex
import signal
import ssl

import grpc
import pytest
import trustme

from tests.support.environment import LOOPBACK, require, wait_until
from tests.support.git import GitHttp, Repository
from tests.support.keep_server import KeepServer
from tests.support.model import File
from tests.support.served import Client, Served, digest_of, failing, name_of, sri

MIB = 1 << 20
ANN, BOB = "first-0123456789abcdef", "second-0123456789abcdef"


def listed(product, served):
    done = product.run("store", "list", "--store", served.store, "--json")
    return json.loads(done.stdout)["items"]


def events(served):
    lines = [shlex.split(line)[1:] for line in served.log.read_text().splitlines()]
    return [
        {"event": event, "subject": subject, **dict(each.split("=", 1) for each in fields)}
        for event, subject, *fields in lines
    ]


def hang_up(served, awaited):
    before = served.log.read_text().count(awaited)
    served.process.send_signal(signal.SIGHUP)
    wait_until(lambda: served.log.read_text().count(awaited) > before, awaited)


@pytest.mark.parametrize("is_running", [True, False])
def test_a_store_that_is_full_of_pushes_is_given_room(product, stack, origin, is_running):
    served = Served(product, "--allow-origin", LOOPBACK, "--store-size", "32M")
    served.store /= "longer than the path of a socket may be " * 3
    stack(served)
    for name in "ab":
        pieces = [served.upload(os.urandom(3 * MIB)) for _ in range(2)]
        served.associate("Blob", pieces[0], f"urn:team:{name}", references_blobs=pieces[1:])
    url = origin.add("more", os.urandom(5 * MIB))
    with failing("RESOURCE_EXHAUSTED") as caught:
        served.fetch("Blob", url)
    assert "'fsmount store remove'" in caught.value.details()

    if not is_running:
        served.kill()
    items = listed(product, served)
    assert [(each["uris"], each["bytes"]) for each in items] == [
        ([f"urn:team:{name}"], 6 * MIB) for name in "ba"
    ]
    assert 0 < items[0]["age_seconds"] < items[1]["age_seconds"]
    command = "store", "remove", "urn:team:a", "--store", served.store
    assert product.run(*command).stdout == b"removed urn:team:a (file): pushed, 6.0 MiB\n"
    assert "nothing under 'urn:team:a'" in product.fails(*command)
    if not is_running:
        served.start()
    served.fetched("Blob", url)
    served.fetched("Blob", "urn:team:b")
    assert served.fetch("Blob", "urn:team:a").status.code


def test_what_a_name_removes(product, stack, origin):
    served = stack(Served(product, "--allow-origin", LOOPBACK))
    remove = "store", "remove", "--store", served.store
    blob, url = served.upload(b"content"), origin.add("a.txt", b"fetched")
    for version in "123":
        served.associate("Blob", blob, "urn:sdk", q={"version": version})
    served.associate("Blob", blob, "urn:both", "https://ann:secret@mirror.invalid/a?key=secret")
    served.associate("Directory", digest_of(b""), "urn:both")
    served.associate("Blob", blob, "urn:gone", expire_at={"seconds": 1})
    for login in "ab":
        served.fetched("Blob", url, q={"http_header:Authorization": f"Bearer secret-{login}"})

    items = listed(product, served)
    assert [each["kept_as"] for each in items] == ["pushed"] * 5 + ["fetched"]
    assert (items[-1]["uris"], items[-1]["revision"]) == ([url], *sri(b"fetched").values())
    shown = product.run("store", "list", "--store", served.store).stdout.decode()
    assert "urn:sdk version=2 (file)" in shown
    assert "secret" not in shown + json.dumps(items)

    assert "3 different pushes" in product.fails(*remove, "urn:sdk")
    assert b"version=1" in product.run(*remove, items[4]["id"]).stdout
    for words in (["urn:sdk", "--all"], ["urn:both"]):
        assert product.run(*remove, *words).stdout.count(b"\n") == 2
    product.run(*remove, url)
    assert listed(product, served) == []
    served.fetched("Blob", url, q={"http_header:Authorization": "Bearer secret-a"})
    assert len(origin.requests) == 3


def test_a_push_that_ends_at_once_removes_one_of_the_other_kind(served):
    served.associate("Blob", served.upload(b"content"), "urn:other-kind")
    served.associate("Directory", digest_of(b""), "urn:other-kind", expire_at={"seconds": 1})
    assert served.fetch("Blob", "urn:other-kind").status.code


def test_root_leaves_a_store_to_its_owner(product, stack):
    require(os.geteuid() == 0, "root")
    stack(served := Served(product)).kill()
    for path in (served.store, *served.store.rglob("*")):
        os.chown(path, 65534, 65534)
    assert listed(product, served) == []
    assert {path.stat().st_uid for path in served.store.rglob("*")} == {65534}


def test_a_store_and_a_cache_are_not_taken_for_each_other(served, product, stack):
    keep = stack(KeepServer(product))
    for store in (served.store, keep.store):
        before = sorted(os.listdir(store))
        for command in (("cache", "info"), ("cache", "prune"), ("ls", product.home)):
            assert "is a server's store" in product.fails(*command, "--cache-dir", store)
        assert sorted(os.listdir(store)) == before
    product.run("cache", "info")
    causes = {product.cache: "not a store", keep.store: "keep serve", "absent": "No such file"}
    for path, cause in causes.items():
        assert cause in product.fails("store", "list", "--store", path)
    assert not (product.home / "absent").exists()


def test_tokens_and_certificates_are_read_again(product, stack, tmp_path):
    tokens, pem, authorities = tmp_path / "tokens", tmp_path / "pem", (trustme.CA(), trustme.CA())
    issued = [each.issue_cert(LOOPBACK) for each in authorities]
    issued[0].private_key_and_cert_chain_pem.write_to_path(pem)
    tokens.write_text(ANN)
    options = "--tls-cert", pem, "--tls-key", pem, "--tokens", tokens
    served, keep = stack(Served(product, *options)), stack(KeepServer(product, *options))

    def client(authority, token):
        tls = grpc.ssl_channel_credentials(authority.cert_pem.bytes())
        stack((made := Client(served.port, tls, token)).channel)
        return made

    empty, ann = digest_of(b""), client(authorities[0], ANN)
    assert ann.has(empty)
    tokens.write_text(f"{BOB} label=bob\r\n", encoding="utf-16")
    pem.write_bytes(issued[1].cert_chain_pems[0].bytes() + issued[0].private_key_pem.bytes())
    hang_up(served, "keeping the earlier TLS files")
    with failing("UNAUTHENTICATED"):
        ann.has(empty)
    assert client(authorities[0], BOB).has(empty)

    issued[1].private_key_and_cert_chain_pem.write_to_path(pem)
    os.kill(keep.pid, signal.SIGHUP)

    def keep_has_it():
        shown = ssl.get_server_certificate((LOOPBACK, keep.port))
        return shown.split() == issued[1].cert_chain_pems[0].bytes().decode().split()

    wait_until(keep_has_it, "the new certificate")
    keep.trust(authorities[1])
    path = "/arvados/v1/collections"
    assert [keep.request("GET", path, token=each).status for each in (ANN, BOB)] == [401, 200]

    tokens.write_text(f"{ANN} {BOB}")
    hang_up(served, "read the TLS files again")
    assert client(authorities[1], BOB).has(empty)
    assert f"keeping the earlier tokens: {tokens}, line 1" in (log := served.log.read_text())
    assert "0123456789" not in log


def test_the_log_has_each_fetch_and_refusal_with_its_caller(product, stack, tmp_path):
    (tmp_path / "tokens").write_text(f'{ANN} fetch,push label="ci"\n\n{BOB}\n')
    served = stack(Served(product, "--allow-origin", LOOPBACK, "--tokens", tmp_path / "tokens"))
    ann, bob, other = (Client(served.port, token=each) for each in (ANN, BOB, "wrong-0123456789"))
    for each in (ann, bob, other):
        stack(each.channel)
    commit = Repository(tmp_path / "git/r.git").commit({b"a": File(os.urandom(5000))})
    url, main = f"{stack(GitHttp(tmp_path / 'git')).url}/r.git", {"vcs.branch": "main"}
    tree = ann.fetched("Directory", url, q=main)
    bob.fetched("Directory", url, q=main)
    forged = {"vcs.branch": "x caller=ci\nfetched", "http_header:Authorization": "0123456789"}
    bob.fetch("Directory", url.replace("://", "://bob:0123456789@"), q=forged)
    ann.associate("Directory", tree, "urn:copy")
    with failing("PERMISSION_DENIED"):
        bob.associate("Directory", tree, "urn:copy")
    with failing("UNAUTHENTICATED"):
        other.fetch("Directory", url)
    with failing("INVALID_ARGUMENT"):
        bob.fetch("Blob", url, q={"colour": "red"})

    lines = events(served)
    assert [(each["event"], each["subject"], each["caller"]) for each in lines] == [
        ("fetched", url, "ci"),
        ("hit", url, "line-3"),
        ("failed", url, "line-3"),
        ("pushed", "urn:copy", "ci"),
        ("refused", "PushDirectory", "line-3"),
        ("refused", "FetchDirectory", "unknown-token"),
        ("refused", "FetchBlob", "line-3"),
    ]
    told = {"ref": "main", "commit": commit, "digest": name_of(tree)}
    for line in lines[:2]:
        assert (told | {"size": str(5000 + tree.size_bytes)}).items() <= line.items()
    assert int(lines[0]["origin_bytes"]) > 5000 > int(lines[1]["origin_bytes"]) == 0
    assert lines[-1]["uri"] == url
    assert all(each["address"].startswith(f"{LOOPBACK}:") for each in lines)
    assert "0123456789" not in served.log.read_text()
