"""Mounting a config, and changing its set of sources while it is mounted."""

import json
import os
import signal
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from tests.support import model
from tests.support.environment import LOOPBACK, RefusingPort, free_port, open_files, wait_until
from tests.support.fake_reapi.server import FakeReapi
from tests.support.file_server import FileServer
from tests.support.model import File
from tests.support.product import assert_unreadable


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
    assert (
        b"to apply cache_size, run 'fsmount restart'" in product.run("reload", mounted.path).stderr
    )
    path.write_text("noexec = true\n" + path.read_text())
    assert b"noexec, unmount and mount again" in product.run("reload", mounted.path).stderr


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


def test_a_reload_with_a_wrong_source_changes_nothing(product, config, stack, repository, url):
    repository.commit({b"file": File(b"in git")})
    files, dead = stack(FileServer()), f"http://{LOOPBACK}:{stack(RefusingPort())}/tool.bin"
    good = {
        "tool": f'source = "{files.add("tool.bin", b"a tool")}"',
        "docs": f'source = "{url}"',
        "app": f'source = "{url}", clone = true',
    }

    def declare(**changed):
        lines = (f"{name} = {{ {text} }}\n" for name, text in (good | changed).items())
        config(f"timeout = 2\n[sources]\n{''.join(lines)}")

    declare()
    mounted = product.mount()
    assert (mounted / "tool/tool.bin").read_bytes() == b"a tool"
    wait_until((mounted / "app/file").exists, "the clone")
    for name, text, cause in (
        ("tool", f'source = "{files.url}/absent.bin"', "404"),
        ("tool", f'source = "{dead}"', "refused"),
        ("docs", f'source = "{url}", ref = "absent"', "absent"),
        ("docs", f'source = "{url}", directory = "absent"', "no directory"),
        ("app", f'source = "{url[:-4]}2.git", clone = true', "repo2.git"),
        ("new", 'source = "./absent"', "No such file"),
    ):
        declare(**{name: text})
        said = product.fails("reload", mounted.path)
        assert said.startswith(f"fsmount: the source '{name}': ")
        assert cause in said
    assert sorted(os.listdir(mounted.path)) == ["app", "docs", "tool"]
    assert (mounted / "tool/tool.bin").read_bytes() == b"a tool"
    assert (mounted / "app/file").read_bytes() == (mounted / "docs/file").read_bytes() == b"in git"
    assert b"its config: the source 'new'" in product.run("doctor", check=False).stdout

    declare(tool=f'source = "{files.add("next.bin", b"next")}"', new=f'source = "{dead}"')
    assert product.run("reload", mounted.path).stderr.endswith(b"lack of an answer: new\n")
    assert (mounted / "tool/next.bin").read_bytes() == b"next"
    locked = json.loads((product.home / ".config/fsmount/config.lock").read_text())["sources"]
    assert locked["tool"]["revision"] == mounted.status()["sources"]["tool"]["revision"]


def test_a_clone_can_be_added_under_a_binding_lock(product, config, repository, url):
    repository.commit({b"file": File(b"in git")})
    config(docs := f'[sources]\ndocs = "{url}"\n')
    first = product.mount()
    product.run("refresh", first.path)
    first.unmount()
    mounted = product.mount("--locked")
    config(f'{docs}app = {{ source = "{url}", clone = true }}\n')
    product.run("reload", mounted.path)
    wait_until((mounted / "app/file").exists, "the clone")
