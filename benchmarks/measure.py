"""Timing, memory and the table of results."""

import os
import shutil
import subprocess
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from benchmarks import corpus
from tests.support.product import Product

_GREP = "grep -lF spin_lock_irqsave"
_FILES = "find . -type f -print0"
SCANS = {
    "`grep -r`": f"{_GREP} -r .",
    "8 readers": f"{_FILES} | xargs -0 -P8 -n512 {_GREP}",
    "shuffled": f"{_FILES} | sort -z | shuf -z --random-source={corpus.TARBALL} | xargs -0 {_GREP}",
}


def grep(tree: Path, scan: str = "`grep -r`") -> list[bytes]:
    """Reads every file. The result shows whether two contenders did the same work."""
    env = {**os.environ, "LC_ALL": "C"}
    done = subprocess.run(SCANS[scan], shell=True, cwd=tree, env=env, capture_output=True)
    assert not done.stderr, done.stderr
    return sorted(done.stdout.splitlines())


def find(tree: Path) -> int:
    return subprocess.check_output(["find", ".", "-size", "-9G"], cwd=tree).count(b"\n")


def read_large(tree: Path) -> None:
    assert subprocess.check_output("cat large | wc -c", shell=True, cwd=tree) == b"1073741824\n"


def assert_same(original: Path, copy: Path) -> None:
    subprocess.run(["diff", "-r", "--no-dereference", "--brief", original, copy], check=True)


def timed(work) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def in_turn(number: int, ours, peer):
    """The results of both, in this order. Which of them runs first changes with each round."""
    if number % 2:
        theirs = peer()
        return ours(), theirs
    return ours(), peer()


@contextmanager
def scratch():
    """Flushed first, so that nobody pays for writing out another's data."""
    os.sync()
    path = Path(tempfile.mkdtemp(prefix="fsmount-bench-"))
    try:
        yield path
    finally:
        shutil.rmtree(path)


@contextmanager
def fresh_product():
    with scratch() as home, Product(home) as product:
        yield product


class Peak:
    """Samples a quantity while the block runs."""

    def __init__(self, sample):
        self.value = 0
        self._sample = sample
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch)

    def _watch(self):
        while not self._stop.wait(0.02):
            self.value = max(self.value, self._sample())

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()


class Table:
    """Each row is the median, over the rounds, of ours, the peer's and their ratio in a round."""

    def __init__(self):
        self._rows = defaultdict(list)

    def add(self, work: str, unit: str, ours: float, peer_name: str, peer: float) -> None:
        self._rows[work, unit, peer_name].append((ours, peer))

    def print(self) -> None:
        print("| Work | fsmount | Beside | Its figure | Ratio |\n|---|---|---|---|---|")
        for (work, unit, peer_name), pairs in self._rows.items():
            ours, peer = (_figure(median(column), unit) for column in zip(*pairs, strict=True))
            ratio = median(one / other for one, other in pairs)
            print(f"| {work} | {ours} | {peer_name} | {peer} | {ratio:.3g} |", flush=True)
        print()


def _figure(value: float, unit: str) -> str:
    return f"{value / 1e6:.4g} MB" if unit == "bytes" else f"{value:.3g} {unit}"
