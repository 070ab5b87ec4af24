"""Which revision a mount gets through a server, what it is called, and that its lock travels."""

import base64
import json
import os
import threading
import time

import pytest
from google.rpc import code_pb2

from tests.server.test_fetch import TREE, archive, from_now
from tests.support import model
from tests.support.casd import Casd
from tests.support.environment import LOOPBACK, free_port, wait_until
from tests.support.model import File
from tests.support.served import Served, metrics_at, sri

FIRST, SECOND = ({b"a": File(text), b"d": {b"b": File(text * 2)}} for text in (b"1st", b"2nd"))


def revisions(mounted):
    return {name: each["revision"] for name, each in mounted.status()["sources"].items()}


def test_a_new_runner_gets_what_the_origin_has_now_and_is_told_what_that_is(
    served, product, config, repository, url, origin
):
    first, download = repository.commit(FIRST), origin.add("notes.txt", b"1st")
    served.fetched("Directory", download)
    mounted = product.mount(url, "--ref", "main", "--remote", served.remote)
    assert revisions(mounted) == {".": first}

    second = repository.commit(SECOND)
    origin.add("notes.txt", b"2nd")
    config(f"""remote = "{served.remote}"
        sources.app = {{ source = "{url}", ref = "main" }}
        sources.notes = "{download}" """)
    other = product.mount("--cache-dir", "other")
    assert [(other / name).read_bytes() for name in ("app/a", "notes/notes.txt")] == [b"2nd"] * 2
    assert revisions(other) == {"app": second, "notes": sri(b"2nd")["checksum.sri"]}
    assert f"{first} -> {second}" in product.run("refresh", mounted.path).stdout.decode()
    digest = mounted.status()["sources"]["."]["tree_digest"]
    assert product.run("cat", f"cas:{digest}", "a", "--remote", served.remote).stdout == b"2nd"

    repository.git("update-ref", "-d", "refs/heads/main")
    said = product.fails("ls", url, "--ref", "main", "--remote", served.remote)
    assert "has no branch, tag or commit 'main'" in said


def test_a_push_under_a_url_still_overrides_the_origin(served, product, origin, tmp_path):
    url = origin.add("sdk.txt", b"of the origin")
    digest = served.push(model.write(FIRST, tmp_path / "sdk"), url).stdout.decode().strip()
    mounted = product.mount(url, "--remote", served.remote)
    assert not model.differences(mounted.path, FIRST)
    assert (revisions(mounted), origin.requests) == ({".": digest}, [])


def test_an_unchanged_download_is_not_sent_again(served, origin):
    origin.etags = False
    url = origin.add("dated", b"content", {"Last-Modified": "Sat, 01 Jan 2000 00:00:00 GMT"})
    for _ in range(2):
        served.fetched("Blob", url, oldest_content_accepted=from_now(3600))
    assert origin.bytes_sent == len(b"content")


def test_a_crowd_that_wants_what_is_current_shares_one_more_fetch(product, stack, origin):
    port, released = free_port(), threading.Event()
    served = stack(Served(product, "--allow-origin", LOOPBACK, "--metrics", port))
    url = origin.add("a", b"content")
    origin.intercept = lambda _: not released.wait(60)
    calls = [served.fetch("Blob", url, how="future")]
    wait_until(lambda: origin.requests, "the first fetch")
    calls += [
        served.fetch("Blob", url, how="future", oldest_content_accepted=from_now(100 + number))
        for number in range(7)
    ]
    wait_until(lambda: metrics_at(port)["fsmount_server_fetches_under_way"] == 2, "the second")
    released.set()
    assert len({call.result().digest.hash for call in calls}) == 1
    assert origin.bytes_sent == len(b"content")


def test_with_the_origin_down_a_mount_shows_what_the_server_last_had(served, product, origin):
    url = origin.add("a.txt", b"content")
    served.fetched("Directory", url)
    origin.intercept = lambda exchange: exchange.reply(503) or True
    path = product.new_mount_point()
    said = product.run("mount", url, path, "--remote", served.remote).stderr.decode()
    assert "last was" in said
    assert (path / "a.txt").read_bytes() == b"content"
    status = json.loads(product.run("status", "--json", path).stdout)["sources"]["."]
    assert (status["state"], status["revision"]) == ("last known", *sri(b"content").values())
    product.run("unmount", path)


def test_a_lock_holds_with_any_server_or_none(
    served, product, stack, config, repository, url, origin, tmp_path
):
    commit, data = repository.commit(FIRST), archive(tmp_path)
    sources = {"app": url, "tools": origin.add("a.tgz", data), "note": origin.add("n.txt", b"n")}
    lines = "".join(f'sources.{name} = "{each}"\n' for name, each in sources.items())
    lock = config(lines + f'sources.part = {{ source = "{url}", ref = "main", directory = "d" }}')
    lock, texts = lock.with_suffix(".lock"), []
    for options in ((), ("--remote", served.remote)):
        lock.unlink(missing_ok=True)
        mounted = product.mount(*options)
        product.run("refresh", mounted.path)
        mounted.unmount()
        texts.append(lock.read_text())
    assert texts[0] == texts[1]
    assert json.loads(texts[1])["sources"]["app"]["revision"] == commit

    repository.commit(SECOND)
    empty = stack(Served(product, "--allow-origin", LOOPBACK))
    expected = {
        b"app": FIRST,
        b"part": FIRST[b"d"],
        b"tools": TREE,
        b"note": {b"n.txt": File(b"n")},
    }
    for number, options in enumerate(((), ("--remote", empty.remote))):
        mounted = product.mount("--locked", "--cache-dir", f"cache{number}", *options)
        for name, tree in expected.items():
            assert not model.differences(mounted / name, tree)
    offline = product.mount("--locked", "--offline", "--remote", served.remote)
    assert sorted(os.listdir(offline / "app")) == ["a", "d"]


def test_a_lock_of_a_zip_that_was_read_by_range_holds_with_a_server(
    served, product, origin, tmp_path
):
    url = origin.add("a.zip", archive(tmp_path, "a.zip"))
    product.mount(url, "--lock", "lock").unmount()
    mounted = product.mount(url, "--lock", "lock", "--locked", "--remote", served.remote)
    assert revisions(mounted)["."].startswith("zip-index-")
    assert not model.differences(mounted.path, TREE)


def test_the_locks_of_earlier_releases_name_digests(served, product, server, repository, url):
    repository.commit(FIRST)
    tree, blob = served.fetched("Directory", url), server.add_blob(b"content")
    server.files[file := "https://origin.test/a.txt"] = blob
    repository.commit(SECOND)
    name = f"{tree.hash}/{tree.size_bytes}"
    for source, remote, entry, expected in (
        (url, served.remote, {"revision": name, "exact_source": f"cas:{name}"}, FIRST),
        (file, server.remote, {"revision": f"{blob.hash}/7"}, {b"a.txt": File(b"content")}),
    ):
        sources = {".": entry | {"source": source, "qualifiers": {}}}
        (product.home / "lock").write_text(json.dumps({"version": 1, "sources": sources}))
        mounted = product.mount(source, "--remote", remote, "--lock", "lock", "--locked")
        assert not model.differences(mounted.path, expected)


@pytest.mark.parametrize("is_server_first", [True, False])
def test_edits_outlast_a_change_of_route(served, product, repository, url, is_server_first):
    repository.commit(FIRST)
    routes = [("--remote", served.remote), ()][:: 1 if is_server_first else -1]
    edited = (url, "--writable", "edits", "--overlay", "daemon")
    mounted = product.mount(*edited, *routes[0])
    (mounted / "d/b").rename(mounted / "moved")
    (mounted / "a").write_text("edited")
    mounted.unmount()
    mounted = product.mount(*edited, *routes[1], "--cache-dir", "other")
    assert (mounted / "moved").read_bytes() == b"1st1st"
    assert not mounted.status().get("changed_upstream")


def test_a_revoked_login_stops_working_after_the_maximum_age(product, stack, repository, host, url):
    repository.commit(FIRST)
    commit = repository.commit(SECOND)
    host.authorization = "Basic " + base64.b64encode(b"job:token").decode()
    login = {"http_header:Authorization": host.authorization}
    served = stack(Served(product, "--allow-origin", LOOPBACK, "--max-age", "200ms"))
    refs = [{"vcs.commit": each} for each in (commit, f"{commit}~1", commit[:12])]
    refs += [{"vcs.branch": "main"}, {"vcs.commit": commit, "directory": "d"}]
    for ref in refs:
        served.fetched("Directory", url, q=ref | login)
    host.authorization, revoked_at = "Basic b3RoZXI=", time.time()
    wait_until(lambda: time.time() > revoked_at + 0.2, "the maximum age to pass")
    for ref in refs:
        for kind in ("Directory", "Blob"):
            assert served.fetch(kind, url, q=ref | login).status.code == code_pb2.PERMISSION_DENIED


def test_the_lock_of_a_file_that_was_pushed_to_another_server_holds(product, stack, tmp_path):
    source = "https://origin.test/a", "--remote", stack(Casd(tmp_path / "casd")).remote
    (tmp_path / "a").write_text("pushed")
    product.run("push", tmp_path / "a", *source)
    product.mount(*source, "--lock", "lock")
    mounted = product.mount(*source, "--lock", "lock", "--locked", "--cache-dir", "other")
    assert revisions(mounted) == {".": sri(b"pushed")["checksum.sri"]}
