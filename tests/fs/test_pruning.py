"""`--max-inodes`: the kernel is asked to forget entries, and nothing that is shown changes."""

import os
import platform
import re
import subprocess
from types import SimpleNamespace

import pytest
import trio

from fsmount.fs.pruning import Pruner
from tests.support.environment import wait_until
from tests.support.model import File
from tests.support.output_service import OutputsMount

LIMIT = 1000
TREE = {
    b"%02d" % outer: {b"%03d" % inner: File(b"%d" % inner) for inner in range(100)}
    for outer in range(50)
}
CAN_PRUNE = tuple(map(int, re.findall(r"\d+", platform.release())[:2])) >= (6, 18)


def walk(path):
    command = ["find", ".", "-type", "f", "-printf", r"%p %s %i %T@\n"]
    return sorted(subprocess.check_output(command, cwd=path).splitlines())


@pytest.mark.skipif(not CAN_PRUNE, reason="before Linux 6.18 the kernel cannot be asked")
@pytest.mark.parametrize("options", [(), ("--writable", "edits", "--overlay", "daemon")])
def test_a_walk_leaves_about_the_limit_and_spares_what_is_in_use(product, server, options):
    mounted = product.mount(*server.publish(TREE), "--max-inodes", LIMIT, *options)
    held = os.open(mounted / "00/007", os.O_RDONLY)
    try:
        first = walk(mounted.path)
        assert len(first) == 5000
        wait_until(lambda: mounted.status()["inodes"] <= 1.5 * LIMIT, "the kernel to forget")
        assert os.read(held, 9) == b"7"
        assert walk(mounted.path) == first
    finally:
        os.close(held)
    assert "internal error" not in mounted.log()


@pytest.mark.skipif(not CAN_PRUNE, reason="before Linux 6.18 the kernel cannot be asked")
@pytest.mark.parametrize("is_outputs", [False, True])
def test_the_limit_holds_for_new_files(product, server, is_outputs):
    if is_outputs:
        mounted = OutputsMount(product, server.remote, "--max-inodes", LIMIT).daemon
    else:
        options = "--writable", "edits", "--overlay", "daemon", "--max-inodes", LIMIT
        mounted = product.mount(*server.publish({}), *options)
    (folder := mounted / "new").mkdir()
    for number in range(3 * LIMIT):
        os.mknod(folder / str(number))
    wait_until(lambda: mounted.status()["inodes"] <= 1.5 * LIMIT, "the kernel to forget")
    first = walk(folder)
    assert len(first) == 3 * LIMIT
    wait_until(lambda: mounted.status()["inodes"] <= 1.5 * LIMIT, "the kernel to forget again")
    assert walk(folder) == first


class Kernel(dict):
    """The table of inodes and the channel at once. It forgets nothing until `is_willing`."""

    is_willing = False

    def __init__(self, count):
        top = SimpleNamespace(number=-1)
        held = {"lookups": 1, "parent": top, "is_in_kernel": False}
        super().__init__({n: SimpleNamespace(number=n, **held) for n in range(count)})
        self.asked_at = set()

    def __iter__(self):
        return iter(self.values())

    async def prune(self, numbers):
        self.asked_at.add(trio.current_time())
        for number in numbers if self.is_willing else ():
            del self[number]

    async def forget_pages(self, numbers):
        pass


async def test_what_was_in_use_goes_later_and_is_asked_for_ever_less(autojump_clock, nursery):
    kernel = Kernel(5 * LIMIT)
    pruner = Pruner(kernel)
    nursery.start_soon(pruner.run, kernel, LIMIT)
    pruner.note_count(len(kernel))
    await trio.sleep(3600)
    assert len(kernel.asked_at) < 15
    kernel.is_willing = True
    await trio.sleep(3600)
    assert len(kernel) <= LIMIT


@pytest.mark.parametrize(("text", "cause"), [("many", "such as 500000"), ("9", "at least 1000")])
def test_a_wrong_limit_is_refused(product, text, cause):
    assert cause in product.fails("mount", ".", "mnt", "--max-inodes", text, status=2)
