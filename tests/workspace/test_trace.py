"""`fsmount trace`, and its sums in `status` and the log."""

import json
import logging
import os
import signal
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from cas.digest import SHA256
from cas.fetching.guesses import Guesses
from cas.tree import Guess
from fsmount.workspace import trace as module
from fsmount.workspace.trace import Call, Trace
from tests.support.environment import wait_until
from tests.support.file_server import FileServer
from tests.support.model import MIB, File, noise
from tests.support.output_service import OutputsMount
from tests.support.product import assert_unreadable


def run(*command):
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def fetches(events, program):
    own = (each for each in events if each["program"] == program and each["bytes"])
    return [(each["call"], each["path"], each["bytes"]) for each in own]


def test_each_fetch_is_shown_once_with_its_program(product, server, kind_options):
    name = b"odd\x1b[2J\n\xff"
    tree = {b"large": File(noise(3 * MIB)), b"a": {b"b": {name: File(b"12345")}}}
    mounted = product.mount(*server.publish(tree), *kind_options)
    for _ in range(2):
        run("cat", mounted / "large")
        run("head", mounted / b"a/b" / os.fsdecode(name))
    events = mounted.trace()
    assert fetches(events, "cat") == [("read", "large", 3 * MIB)]
    assert fetches(events, "head")[-1] == ("read", os.fsdecode(b"a/b/" + name), 5)
    assert {each["path"].split("/")[0] for each in mounted.trace("a")} == {"a"}
    assert b"  a/b/odd\\x1b[2J\\n\\xff\n" in product.run("trace", mounted.path).stdout

    status = mounted.status()
    assert status["version"] == product.run("--version").stdout.split()[-1].decode()
    assert [status["programs"][0][key] for key in ("program", "bytes")] == ["cat", 3 * MIB]
    assert 0 < status["waited_seconds"] <= sum(each["wait_seconds"] for each in events) + 0.01
    assert b"programs cat 3.0 MiB" in product.run("status", mounted.path).stdout


def test_a_scan_shows_its_guesses_and_each_file_once(product, repository, url):
    files = {b"%03d.c" % number: File(b"file %d" % number) for number in range(300)}
    repository.commit({b"src": files})
    mounted = product.mount(url)
    run("grep", "-r", "file", mounted.path)

    def by_path():
        found = [each for each in fetches(mounted.trace(), "grep") if each[1] != "src"]
        return len(found) >= len(files) and found

    found = wait_until(by_path, "the last guesses to be counted")
    expected = [(f"src/{name.decode()}", len(file.data)) for name, file in files.items()]
    assert sorted(each[1:] for each in found) == expected
    guesses = mounted.status()["guesses"]
    assert guesses["used"] == guesses["fetched"] == sum(each[0] == "guess" for each in found) > 0


def test_a_config_s_trace_has_its_clones_and_its_long_waits(
    product, config, stack, repository, url
):
    repository.commit({b"file": File(b"content"), b"other": File(b"more")})
    files = stack(FileServer())
    files.intercept = lambda _: len(files.requests) == 1 and files.closing.wait(2.1)
    config(
        f'[sources]\nslow = "{files.add("data.bin", noise(1000))}"\ngone = "{files.url}/gone"\n'
        f'app = {{ source = "{url}", clone = true }}\n'
    )
    mounted = product.mount()
    follower = stack(product.popen("trace", "-f", "--json", mounted.path, stdout=subprocess.PIPE))
    stack(killing(follower))
    run("ls", mounted / "slow")
    assert_unreadable(mounted / "gone")
    wait_until((mounted / "app/.git").exists, "the clone")
    run("cat", mounted / "app/file")
    run("git", "-C", mounted / "app", "show", "HEAD:other")
    events = mounted.trace()
    assert fetches(events, "ls") == [("list", "slow", 1000)]
    assert fetches(events, "cat") == [("stat", "app/file", 7)]
    assert fetches(events, "git") == [("stat", "app/other", 4)]
    assert {each["path"] for each in events if each["failed"]} == {"gone"}
    assert " s: list slow, 1000 B\n" in mounted.log()

    followed = []
    while not fetches(followed, "git"):
        followed.append(json.loads(follower.stdout.readline()))
    assert fetches(followed, "cat") == fetches(events, "cat")
    follower.send_signal(signal.SIGSTOP)
    mounted.unmount()
    follower.send_signal(signal.SIGCONT)
    assert follower.wait(30) == 0


@contextmanager
def killing(process):
    try:
        yield
    finally:
        process.kill()


def test_a_staged_output_is_shown_by_its_path(product, server):
    outputs = OutputsMount(product, server.remote)
    server.add_blob(b"content")
    (build := outputs.start()).stage({"bin/out": b"content"})
    run("cat", build / "bin/out")
    [(call, path, size)] = fetches(outputs.daemon.trace(), "cat")
    assert (call, outputs.path / path, size) == ("read", build / "bin/out", 7)


def test_a_daemon_of_an_earlier_release_is_named_as_such(product, server, stack):
    mounted = product.mount(*server.publish({}))
    newer = ("version", "waited_seconds", "guesses", "programs")
    status = {key: value for key, value in mounted.status().items() if key not in newer}
    [path] = Path(product.environment["XDG_RUNTIME_DIR"]).glob("fsmount/*.sock")
    path.unlink()
    listener = stack(socket.create_server(str(path), family=socket.AF_UNIX))

    def answer():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as caller:
                    caller.recv(4096)
                    caller.sendall(json.dumps(status).encode() + b"\n")

    threading.Thread(target=answer, daemon=True).start()
    assert "is of an earlier release" in product.fails("trace", mounted.path)
    assert mounted.status()["version"] is None
    assert b"version  0.2.0 or earlier" in product.run("status", mounted.path).stdout
    listener.shutdown(socket.SHUT_RDWR)


class Clock:
    now = 1000.0

    def time_ns(self):
        return 0

    def monotonic(self):
        return self.now

    time = monotonic


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(module, "time", clock := Clock())
    return clock


def wait(trace, path, seconds):
    call = Call()
    call.started -= seconds
    call.end()
    trace.note_call(call, "read", path, 0)


def test_it_is_bounded_and_guesses_do_not_crowd_out_waits(clock):
    trace, guess = Trace(guesses := Guesses()), Guess(None)
    wait(trace, "first", 1)
    for number in range(70_000):
        guess.paths = {(key := b"%d" % number): str(number)}
        guesses.note_start(key)
        guesses.note_end(key, guess, SHA256.digest_of(b"x"))
    pages = [trace.page(None, 0)]
    while pages[-1]["events"]:
        pages.append(trace.page(pages[-1]["id"], pages[-1]["last"]))
    paths = [each["path"] for page in pages for each in page["events"]]
    assert paths == ["first", *map(str, range(65_000, 70_000))]
    assert sum(page["dropped"] for page in pages) == 65_000
    assert (b"0" in guesses, b"69999" in guesses) == (False, True)


def test_waits_that_overlap_count_once_and_share_a_line_of_the_log(clock, caplog):
    caplog.set_level(logging.INFO)
    trace = Trace(Guesses())
    for number, (pause, seconds) in enumerate([(0, 1), (1, 5), (0, 3), (0.5, 4), (10, 2)]):
        clock.now += pause
        wait(trace, str(number), seconds)
    assert trace.status()["waited_seconds"] == 7.5
    assert caplog.messages == [
        "a program waited 5.0 s: read 1, 0 B",
        "a program waited 2.0 s: read 4, 0 B; 2 other long waits were not logged",
    ]
