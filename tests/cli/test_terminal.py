"""What a person at a terminal sees during a wait, and what Ctrl-C leaves."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support import model
from tests.support.environment import LOOPBACK, wait_until
from tests.support.model import File
from tests.support.product import mounts_below
from tests.support.terminal import Terminal

NOTICE = b" s] "


def processes_of(product):
    def is_ours(process):
        try:
            return f"HOME={product.home}\0".encode() in (process / "environ").read_bytes()
        except OSError:
            return False

    return [each.name for each in Path("/proc").glob("[0-9]*") if is_ours(each)]


def assert_nothing_is_left(product):
    assert mounts_below(product.home) == []
    wait_until(lambda: not processes_of(product), "its processes to end")


@pytest.fixture(autouse=True)
def home(product, repository):
    repository.commit({b"a": File(b"1")})
    (product.home / "mnt").mkdir()
    product.environment["SPT_NOENV"] = "1"  # Or the daemon's title takes its environment's place.
    return product.home


@pytest.mark.parametrize(
    "line",
    [
        "mount {host}/repo.git mnt",
        "mount {host}/a.tar.gz mnt --foreground",
        "mount keep:home mnt --writable edits",
        "clone {host}/repo.git",
        "get {host}/repo.git -o copy",
        "keep put {served}",
        "cnb inspect {host}/assets.tar",
    ],
)
def test_a_silent_server_gets_a_notice_and_ctrl_c_ends_the_wait(product, home, host, served, line):
    host.is_stalled = True
    product.environment |= {"ARVADOS_API_HOST": host.url, "ARVADOS_API_TOKEN": "any"}
    with Terminal(product, *line.format(host=host.url, served=served).split()) as terminal:
        terminal.wait_for(NOTICE)
        wait_until(lambda: host.requests, "a request")
        terminal.press_ctrl_c()
        assert (terminal.status(), terminal.lines()) == (130, [])
    assert_nothing_is_left(product)
    assert not {"repo", "copy"} & {*os.listdir(home)}


@pytest.mark.parametrize(("line", "left"), [("ls {url}", ["a"]), ("mount {url} mnt", [])])
def test_the_notice_gives_way_to_the_result(product, host, url, line, left):
    answer = host.answer
    host.answer = lambda exchange: (host.closing.wait(), answer(exchange))
    with Terminal(product, *line.format(url=url.replace("//", "//me:secret@")).split()) as terminal:
        terminal.wait_for(f"opening http://{LOOPBACK}".encode())
        host.closing.set()
        assert (terminal.status(), terminal.lines()) == (0, left)
        assert b"secret" not in terminal.shown


def test_without_a_terminal_a_wait_and_its_interruption_are_silent(product, host, url):
    host.is_stalled = True
    with product.popen("mount", url, "mnt", stderr=subprocess.PIPE) as process:
        wait_until(lambda: host.requests, "a request")
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == (b"", 130)
    assert_nothing_is_left(product)


@pytest.mark.parametrize("line", ["mount tree mnt", "clone {url} mnt"])
def test_ctrl_c_at_any_moment(product, home, url, line):
    model.write({b"a": File(b"1")}, home / "tree")
    # Until the package is imported, Ctrl-C is the interpreter's affair.
    start = "import fsmount; print('started'); from fsmount.cli.main import main; main()"
    words = "-c", start, *line.format(url=url).split()

    def run(seconds):
        with Terminal(product, *words, program=sys.executable) as terminal:
            terminal.wait_for(b"started\r\n")
            started = time.monotonic()
            if seconds is not None:
                time.sleep(seconds)
                terminal.press_ctrl_c()
            status, took = terminal.status(), time.monotonic() - started
            lines = [each for each in terminal.lines() if "taking up the earlier" not in each]
            assert lines == ["started"], (status, terminal.shown)
        assert status in (0, 130, -signal.SIGINT)
        if status == 0:  # It came too late.
            assert "a" in os.listdir(home / "mnt")
            product.run("unmount", "mnt")
        assert_nothing_is_left(product)
        return took

    whole, steps = run(None), int(os.environ.get("STEPS", 8))
    for step in range(steps):
        run(whole * step / (steps - 1))
