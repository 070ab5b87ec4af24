"""Signals to programs that wait on a stalled origin."""

import os
import signal
import subprocess
import sys
from itertools import count
from itertools import product as combinations
from pathlib import Path

import pytest

from tests.support import model
from tests.support.environment import thread_files, wait_until
from tests.support.model import File

PROGRAM = Path(__file__).with_name("signalled.py")
CALLS = ("lookup", "readdir", "read")
THREADS = {"main": ["main"], "worker": ["worker"], "both": ["main", "worker"]}


class Waiters:
    """Each has files of its own, as those that wait for the same one queue in the kernel."""

    def __init__(self, product, server, stack, cases, options):
        numbers = count()

        def folder():
            files = {b"file" + name: File(b"%d" % next(numbers)) for name in (b"main", b"worker")}
            inner = ({b"inner": File(b"%d" % next(numbers))} for _ in range(2))
            return files | dict(zip((b"directorymain", b"directoryworker"), inner, strict=True))

        self.cases = cases
        self.folders = [folder() for _ in cases]
        tree = {b"%d" % number: each for number, each in enumerate(self.folders)}
        server.unimplemented.add("GetTree")
        mounted = product.mount(*server.publish(tree), "--timeout", "1h", *options)
        self.mounted = mounted
        for each in self.folders:
            server.stalled |= {
                (server.add_tree(e) if isinstance(e, dict) else server.add_blob(e.data)).hash
                for e in each.values()
            }
        # So that a program waits for nothing but its one call.
        for number, each in enumerate(self.folders):
            assert len(os.listdir(mounted / str(number))) == len(each)
        os.close(os.open(mounted / "0/filemain", os.O_RDONLY))
        self.programs = [
            stack(
                subprocess.Popen(
                    [sys.executable, "-IS", PROGRAM, *map(str, case)],
                    cwd=mounted / str(number),
                    stdout=subprocess.PIPE,
                    text=True,
                )
            )
            for number, case in enumerate(cases)
        ]

    def signal_all(self):
        for program, (_, number, _, threads) in zip(self.programs, self.cases, strict=True):
            wanted = len(THREADS[threads])
            wait_until(lambda p=program, n=wanted: waiting_threads(p.pid) == n, "it to wait")
            program.send_signal(number)

    def whole_result(self, index):
        call, _, _, threads = self.cases[index]
        folder = self.folders[index]
        return [
            f"{name}:{folder[b'file' + name.encode()].data.decode() if call == 'read' else 'ok'}"
            for name in THREADS[threads]
        ]

    def result(self, index):
        return sorted(self.programs[index].communicate(timeout=20)[0].split())


def waiting_threads(pid):
    places = thread_files(pid, "wchan")
    return sum(
        place.startswith(("request_wait", "fuse", "folio", "wait_on_page")) for place in places
    )


@pytest.fixture
def waiters(product, server, stack, kind_options):
    def start(cases):
        started = Waiters(product, server, stack, cases, kind_options)
        started.signal_all()
        return started

    yield start
    server.resume()


def test_a_signal_that_does_not_end_a_program_does_not_fail_its_call(waiters, server):
    harmless = [
        (signal.SIGHUP, "restart", "main"),
        (signal.SIGINT, "restart", "main"),
        (signal.SIGTERM, "handle", "both"),
        (signal.SIGQUIT, "restart", "worker"),
        (signal.SIGTERM, "ignore", "main"),
        (signal.SIGINT, "block", "both"),
        (signal.SIGWINCH, "default", "main"),
    ]
    cases = [(call, *case) for call in CALLS for case in harmless]
    # Once these are let go, the daemon has seen the signals of all before them.
    started = waiters([*cases, ("lookup", signal.SIGQUIT, "default", "main")])
    assert started.programs[-1].wait(20) == -signal.SIGQUIT
    server.resume()
    for index, case in enumerate(cases):
        assert started.result(index) == started.whole_result(index), case


def test_every_signal_that_ends_a_program_does_so_at_once(waiters):
    names = "HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM STKFLT XCPU"
    names += " XFSZ VTALRM PROF IO PWR SYS RTMIN RTMAX"
    numbers = [getattr(signal, f"SIG{name}").value for name in names.split()]
    cases = [(CALLS[n % 3], number, "default", "main") for n, number in enumerate(numbers)]
    # The kernel treats a signal that dumps core differently.
    cases += combinations(CALLS, (signal.SIGTERM, signal.SIGABRT), ["default"], ("worker", "both"))
    started = waiters(cases)
    assert [each.wait(20) for each in started.programs] == [-case[1] for case in cases]


@pytest.mark.parametrize("kind_options", ["daemon", "kernel"], indirect=True)
def test_an_edit_that_is_ended_leaves_nothing_behind(waiters, server):
    calls = ("write", "truncate", "rmdir")
    started = waiters([(call, signal.SIGTERM, "default", "main") for call in calls])
    assert [each.wait(20) for each in started.programs] == [-signal.SIGTERM] * len(calls)
    server.resume()
    for number, folder in enumerate(started.folders):
        assert model.differences(started.mounted / str(number), folder) == []


def test_a_handled_sigint_ends_only_the_call_that_keeps_its_handler_from_running(waiters, server):
    started = waiters([(call, signal.SIGINT, "handle", "both") for call in CALLS])
    assert [each.stdout.readline() for each in started.programs] == ["main:EINTR\n"] * len(CALLS)
    server.resume()
    for index in range(len(CALLS)):
        assert started.result(index) == started.whole_result(index)[1:]
