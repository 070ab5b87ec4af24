"""`--max-inodes`: the kernel is asked to forget entries, and nothing that is shown changes."""

import os
import platform
import re
import subprocess

import pytest

from tests.support.environment import wait_until
from tests.support.model import File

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


@pytest.mark.parametrize(("text", "cause"), [("many", "such as 500000"), ("9", "at least 1000")])
def test_a_wrong_limit_is_refused(product, text, cause):
    assert cause in product.fails("mount", ".", "mnt", "--max-inodes", text, status=2)
