"""Reading the config file, and changing the set of sources while it is mounted."""

import json
import os
import signal
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

from cas.errors import InputError
from cas.sources.source import Revision
from cas.sources.spec import SourceSpec
from fsmount.plan.config import load_config, parse_config
from fsmount.plan.config_editing import with_source, without_source
from fsmount.plan.lock import LockFile
from tests.support import model
from tests.support.environment import LOOPBACK, free_port, open_files, wait_until
from tests.support.fake_reapi.server import FakeReapi
from tests.support.model import File
from tests.support.product import assert_unreadable

SAMPLE = """# Café
cache_size = "1G"
[sources.docs]
source = "./docs"
[sources.app]
source = "https://example.invalid/app.git"
ref = "main"
qualifiers = { checksum.sri = "x" }
"""


@pytest.mark.parametrize(
    "saved",
    [
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.replace("\n", "\r\n\r\n").encode("utf-16"),
        SAMPLE.replace("cache_size", "Cache-Size").replace("sources", "SOURCES").encode(),
        SAMPLE.replace("source =", "\turl=").rstrip().encode(),
    ],
)
def test_a_config_reads_the_same_however_it_was_saved(config, saved):
    clean = load_config(path := config(SAMPLE))
    assert clean.sources["docs"].text == str(path.parent / "docs")
    assert clean.sources["app"].qualifiers == {"checksum.sri": "x", "vcs.branch": "main"}
    assert load_config(config(saved)) == clean


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("ref =", "reff =", "line 7: sources.app.reff: no such setting; did you mean 'ref'?"),
        ("ref =", "cache-size =", "line 7: sources.app.cache-size: it belongs at the top"),
        ('"main"', "main", "line 7: Invalid value; text needs quotes around it"),
        ('"main"', "\u201cmain\u201d", "line 7: Invalid value; use straight quotes"),
        ('"main"', "1.10", "line 7: sources.app.ref: it must be text; put quotes around it"),
        ('"1G"', '"lots"', "line 2: cache_size: 'lots' is not a size such as 500M"),
        ("sources.app", "sources.docs", "line 5: Cannot declare ('sources', 'docs') twice; remove"),
        ("sources.app", "app", "line 5: app: no such setting; a source is [sources.app]"),
        ("sources.app", 'sources."a/b"', "line 5: sources.a/b: 'a/b' is not a valid name"),
        ('source = "./docs"', "", "line 3: sources.docs: it needs a line such as source ="),
        ("ref =", 'REF = "a"\nref =', "line 8: sources.app.ref: it is given twice"),
        ("# Café", 'offline = "yes"', "line 1: offline: it must be true or false"),
        ("# Café", "version = 2", "line 1: version: this fsmount reads version 1; upgrade"),
    ],
)
def test_a_mistake_is_placed_and_explained(config, old, new, expected):
    path = config(SAMPLE.replace(old, new))
    with pytest.raises(InputError) as caught:
        load_config(path)
    assert f"{path}, {expected}" in str(caught.value)


def test_a_source_that_is_down_affects_no_other_and_recovers(product, config, server, stack):
    tree, port = {b"file": File(b"content")}, free_port()
    server.publish(tree)
    config(
        f'remote = "{server.remote}"\n[sources]\nup = "urn:test:tree"\n'
        f'down = {{ source = "urn:test:tree", remote = "grpc://{LOOPBACK}:{port}" }}\n'
    )
    mounted = product.mount("--timeout", 2)
    assert [entry.name for entry in os.scandir(mounted.path) if entry.stat()] == [
        "cas",
        "down",
        "up",
    ]
    assert server.call_count() == 0
    assert_unreadable(mounted / "down")
    assert model.differences(mounted / "up", tree) == []
    sources = mounted.status()["sources"]
    assert (sources["up"]["state"], sources["down"]["state"]) == ("current", "failed")
    assert sources["up"]["bytes_fetched"] > 0 == sources["down"]["bytes_fetched"]
    assert "Connection refused" in product.run("status", mounted.path).stdout.decode()

    stack(FakeReapi(address=f"{LOOPBACK}:{port}")).publish(tree)
    wait_until(lambda: os.path.exists(mounted / "down/file"), "it to recover")


def test_add_remove_and_sighup(product, config):
    for name in ("one", "two"):
        model.write({b"inner": {b"name": File(name.encode())}}, product.home / name)
    path = config(f'# Mine.\n[sources.one]\nsource = "{product.home}/one"  # Stays.\n')
    before, mounted = path.read_text(), product.mount()
    inode = os.stat(mounted / "one").st_ino
    assert not os.path.exists(mounted / "new one")

    product.run("add", mounted.path, "new one", "./two", "-q", "directory=inner")
    assert (mounted / "new one/name").read_text() == "two"
    assert sorted(os.listdir(mounted.path)) == ["new one", "one"]
    added = path.read_text()
    assert added.startswith(before)
    assert "already" in product.fails("add", mounted.path, "one", "./two")
    assert "No such file" in product.fails("add", mounted.path, "typo", "./tow")
    assert "not a valid name" in product.fails("add", mounted.path, "..", "./two")
    assert path.read_text() == added

    path.write_text(added + "[sources.broken\n")
    os.kill(mounted.pid, signal.SIGHUP)
    assert "config.toml, line" in wait_until(lambda: mounted.status()["config_error"], "the error")
    assert sorted(os.listdir(mounted.path)) == ["new one", "one"]
    path.write_text(added.replace("new one", "renamed"))
    os.kill(mounted.pid, signal.SIGHUP)
    wait_until(lambda: sorted(os.listdir(mounted.path)) == ["one", "renamed"], "the change")

    with open(mounted / "renamed/name") as held:
        product.run("remove", mounted.path, "renamed")
        assert not os.path.exists(mounted / "renamed")
        assert held.read() == "two"
    assert os.stat(mounted / "one").st_ino == inode


def test_reload_names_the_settings_that_it_cannot_apply(product, config):
    path = config("timeout = 5\n[sources]\n")
    mounted = product.mount()
    assert product.run("reload", mounted.path).stderr == b""
    path.write_text('cache_size = "1G"\n' + path.read_text())
    assert b"to apply cache_size, mount again" in product.run("reload", mounted.path).stderr


@pytest.mark.parametrize(
    ("qualifiers", "line"),
    [
        ({"vcs.branch": "v1"}, 'ref = "v1"'),
        ({"vcs.commit": "a" * 40, "vcs.branch": "main"}, f'ref = "{"a" * 40}"'),
        ({"vcs.commit": "abc123"}, '"vcs.commit" = "abc123"'),
        ({"vcs.branch": " odd"}, '"vcs.branch" = " odd"'),
    ],
)
def test_an_added_ref_is_written_as_people_write_it(tmp_path, qualifiers, line):
    text = with_source("", "app", SourceSpec("git@host:a.git", qualifiers=qualifiers))
    assert line in text
    assert parse_config(text, tmp_path / "config.toml").sources["app"].qualifiers == qualifiers


def test_any_digest_opens_by_its_path(product, config, stack):
    server = stack(FakeReapi(instance="main/sub"))
    tree = {b"run": File(b"#!/bin/sh\n", executable=True)}
    file, directory = server.add_blob(b"#!/bin/sh\n"), server.add_tree(tree)
    source = server.publish({b"other": File(b"")})
    config("")
    for arguments in (source[1:], source, ("cas:", *source[1:])):
        blobs = product.mount(*arguments, "--instance", "main/sub") / "cas/main/sub/blobs/sha256"
        name = f"{file.hash}-{file.size_bytes}"
        assert (blobs / "file" / name).read_bytes() == b"#!/bin/sh\n"
        assert [
            bool(os.stat(blobs / kind / name).st_mode & 0o100) for kind in ("file", "executable")
        ] == [False, True]
        assert (
            model.differences(blobs / f"directory/{directory.hash}-{directory.size_bytes}", tree)
            == []
        )
        assert not Path(blobs / "file/nonsense").exists()


def test_the_control_socket_is_private_and_metrics_are_served(product, server):
    port = free_port()
    mounted = product.mount(*server.publish({b"a": File(b"12345")}), "--metrics", port)
    (mounted / "a").read_bytes()
    [socket] = Path(product.environment["XDG_RUNTIME_DIR"]).glob("fsmount/*.sock")
    assert [path.stat().st_mode & 0o777 for path in (socket, socket.parent)] == [0o600, 0o700]
    text = build_opener(ProxyHandler({})).open(f"http://{LOOPBACK}:{port}/metrics").read().decode()
    assert (
        f'fsmount_fetched_bytes_total{{source="."}} {mounted.status()["bytes_fetched"]}.0' in text
    )


def test_a_corrected_password_takes_effect_and_the_old_source_is_closed(
    product, config, host, repository, url
):
    repository.commit({b"sub": {b"file": File(b"content")}})

    def declare(password):
        config(f'[sources]\napp = "{url.replace("://", f"://me:{password}@")}"\n')

    def clones_held():
        return sum("/git-" in path for path in open_files(mounted.pid))

    declare("old")
    mounted = product.mount()
    assert os.listdir(mounted / "app/sub") == ["file"]
    host.authorization, inode = "Basic bWU6cHc=", os.stat(mounted / "app/sub").st_ino
    assert "Authentication failed" in product.fails("refresh", mounted.path)
    assert mounted.status()["sources"]["app"]["state"] == "last known"
    declare("pw")
    os.kill(mounted.pid, signal.SIGHUP)
    wait_until(lambda: mounted.status()["sources"]["app"]["state"] == "current", "the reload")
    wait_until(lambda: clones_held() == 1, "the old source to be closed")
    assert (mounted / "app/sub/file").read_bytes() == b"content"
    assert os.stat(mounted / "app/sub").st_ino == inode


def test_removing_a_source_keeps_the_comments_of_the_next():
    kept = '# About two.\n[sources.two]\nsource = "b"\n'
    assert without_source('[sources.one]\nsource = "a"  # Own.\n\n' + kept, "one") == kept


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{\n<<<<<<< HEAD", "line 2: not valid JSON.*mend or delete it"),
        ('{"name": "other"}', "not a lock file"),
        ('{"version": 1, "sources": {"a": {}}}', "sources, a: 'revision' is missing"),
        ('{"version": 1, "sources": {"a": {"revision": 1}}}', "a: revision: it must be text"),
    ],
)
def test_a_mistake_in_a_lock_is_placed(tmp_path, text, expected):
    (tmp_path / "lock").write_text(text)
    with pytest.raises(InputError, match=expected):
        LockFile(tmp_path / "lock", is_binding=True).read()


def test_a_lock_costs_each_source_its_own_entry_and_keeps_what_others_wrote(tmp_path, monkeypatch):
    path, names = tmp_path / "lock", [f'é "{number}"' for number in range(30)]
    lock, handled = LockFile(path, is_binding=False), []
    dumps, loads = json.dumps, json.loads
    monkeypatch.setattr(json, "dumps", lambda *a, **k: handled.append(t := dumps(*a, **k)) or t)
    monkeypatch.setattr(json, "loads", lambda text, **k: handled.append(text) or loads(text, **k))

    def resolve(lock, name, revision):
        lock.note(name, SourceSpec("urn:a", qualifiers={"q": "a\nb"}), Revision(None, revision))
        lock.write(set(names))

    for name in names:
        resolve(lock, name, "first")
    assert sum(map(len, handled)) < path.stat().st_size

    resolve(LockFile(path, is_binding=False), names[0], "another's")
    names.pop()
    resolve(lock, names[1], "second")
    document = loads(path.read_text())
    revisions = [document["sources"][name]["revision"] for name in names]
    assert (revisions[:3], len(document["sources"])) == (["another's", "second", "first"], 29)
    assert path.read_text() == dumps(document, indent=2, sort_keys=True) + "\n"
    lock.write(set())
    assert loads(path.read_text()) == {"sources": {}, "version": 1}
