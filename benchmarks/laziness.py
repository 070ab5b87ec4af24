"""The bytes that everyday tools fetch from a git repository, beside those that they need."""

import os
import re
import subprocess
from pathlib import Path

from benchmarks import corpus
from benchmarks.git import packed_corpus
from benchmarks.measure import Table, fresh_product
from tests.support.environment import LOOPBACK, wait_until
from tests.support.git import GitHttp, git
from tests.support.relay import Relay

# What each command needs, as a pattern for paths. Sizes take content, as git tells none.
_AT_THE_TOP = rb"[^./][^/]*"
_NEEDS = {
    "ls -l": _AT_THE_TOP,
    "ls --color=always": _AT_THE_TOP,
    "rg -l -g '*.c' static .": rb"(?!(.*/)?\.).*\.c",
    "find . -name '*.h'": rb"(?!)",
}


def measure(table: Table, repository: Path) -> None:
    """`repository` is bare, and allows filters."""
    listed = git("--git-dir", repository, "ls-tree", "-rz", "HEAD").split(b"\0")[:-1]
    entries = (re.fullmatch(rb"(?s)(\d+) \w+ (\w+)\t(.*)", line).groups() for line in listed)
    blobs = {path: name for mode, name, path in entries if mode.startswith(b"100")}
    three = [path for path in blobs if path.endswith(b".c")][100:103]
    needs = _NEEDS | {f"cat {os.fsdecode(b' '.join(three))}": b"|".join(map(re.escape, three))}
    with GitHttp(repository.parent) as host:
        for command, pattern in needs.items():
            names = b"".join(n + b"\n" for path, n in blobs.items() if re.fullmatch(pattern, path))
            needed = len(git("--git-dir", repository, "pack-objects", "--stdout", given=names))
            fetched = _fetched(host, repository.name, command)
            table.add(f"`{command}`", "bytes", fetched, "a pack of what it needs", needed)


def _fetched(host: GitHttp, name: str, command: str) -> int:
    """After mounting, and until the guesses have come to rest."""
    with fresh_product() as product, Relay(host.port, 0.02) as relay:
        mounted = product.mount(f"http://{LOOPBACK}:{relay.port}/{name}")
        before, seen = relay.bytes_received, []
        subprocess.run(command, shell=True, cwd=mounted.path, check=True, capture_output=True)
        wait_until(
            lambda: seen.append(mounted.status()["requests"]) or seen[-5:] == seen[-1:] * 5, "rest"
        )
        return relay.bytes_received - before


def everyday_tools(table: Table, _: int) -> None:
    measure(table, corpus.kept("git", packed_corpus) / "corpus.git")
