"""What it costs that a mount outlives its daemon: the pause, memory, and time without a crash."""

import os
import re
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from benchmarks.measure import Peak, Table, find, fresh_product, grep, in_turn, scratch, timed
from benchmarks.million import publish
from tests.support import model
from tests.support.environment import anonymous_memory
from tests.support.fake_reapi.server import FakeReapi
from tests.support.product import Mounted

# The same build, whose mounts have a page storer in place of a keeper and a journal.
_WITHOUT_KEEPER = f"""#!{sys.executable}
from fsmount.cli.main import main
from fsmount.fs.read_only import ReadOnlyMount

{{}}
main()
"""
_PATCH = "ReadOnlyMount.journal = property(lambda _: None, lambda *_: None)"


def _resident(pid):
    return int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) << 10


def _in_all(mounted):
    """The anonymous memory of both processes, and the files in memory that they share."""
    shared = {}
    for path in Path(f"/proc/{mounted.keeper}/fd").iterdir():
        with suppress(FileNotFoundError):
            if os.readlink(path).startswith("/memfd:"):
                shared[path.stat().st_ino] = path.stat().st_blocks * 512
    return anonymous_memory(mounted.pid) + anonymous_memory(mounted.keeper) + sum(shared.values())


def _longest_call(path, is_over):
    """Each of these lookups has to reach a daemon, as the kernel has not seen its name."""
    longest = 0.0
    while True:
        was_over = is_over()
        longest = max(longest, timed(lambda: os.path.exists(path / str(time.time_ns()))))
        if was_over:
            return longest
        time.sleep(0.005)


def _pauses(table, server, files, label, target):
    with fresh_product() as product:
        mounted = product.mount(*publish(server, files))
        with Peak(partial(_in_all, mounted)) as peak:
            assert find(mounted.path) > files
        deep = max(max(mounted.path.iterdir()).iterdir())
        mounted.kill_daemon()
        pause = _longest_call(deep, lambda: True)
        table.add(f"pause after a crash, {label}", "s", pause, "the target", target)
        with product.popen("restart", mounted.path) as restart:
            pause = _longest_call(deep, lambda: restart.poll() is not None)
        assert (restart.returncode, mounted.follow()["restarts"]) == (0, 2)
        table.add(f"pause in `restart`, {label}", "s", pause, "the target", target)
        return peak.value


def _cold(source, program):
    """Returns the seconds to mount and to scan, and the keeper's memory after that."""
    with fresh_product() as product:
        product.program, path = program, product.new_mount_point()
        mounting = timed(lambda: product.run("mount", *source, path))
        scanning = timed(lambda: grep(path))
        mounted = product.adopt(Mounted(product, path))
        return mounting, scanning, mounted.keeper and _resident(mounted.keeper)


def every(table: Table, rounds: int) -> None:
    with FakeReapi(tree_style="stream") as server, scratch() as folder:
        source, programs = server.publish(model.source_tree(100, 100)), []
        for name, patch in ("with", ""), ("without", _PATCH):
            (program := folder / name).write_text(_WITHOUT_KEEPER.format(patch))
            program.chmod(0o755)
            programs.append(partial(_cold, source, program))
        for number in range(rounds):
            ours, theirs = in_turn(number, *programs)
            assert theirs[2] is None
            table.add("mounting", "s", ours[0], "without a keeper", theirs[0])
            table.add("a cold scan of 10,000 files", "s", ours[1], "without a keeper", theirs[1])
            table.add("the keeper, resident", "bytes", ours[2], "the target", 10e6)
            _pauses(table, server, 20_000, "20,000 inodes", 1)
            peak = _pauses(table, server, 1_000_000, "at `--max-inodes`", 10)
            table.add(
                "a million files: daemon, keeper, journal", "bytes", peak, "the target", 270e6
            )
