"""FSMOUNT_EDIT_SEEDS=200 makes it a long run."""

import os
import random
import signal
from contextlib import closing

import pytest

from tests.edits.random_edits import Side, first_tree, next_operation, snapshot
from tests.support import model

SEEDS = int(os.environ.get("FSMOUNT_EDIT_SEEDS", "4"))
ROUNDS, STEPS = 4, 120


def paths_in(top):
    found = (os.path.join(at, name) for at, *both in os.walk(top) for name in both[0] + both[1])
    return ["", *sorted(os.path.relpath(path, top) for path in found)]


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_edits_agree_across_remounts_and_kills(product, server, repository, url, seed):
    generator = random.Random(seed)
    tree = first_tree(generator, model)
    disk = model.write(tree, product.home / "disk")
    source = (url,) if seed % 2 else server.publish(tree)
    repository.commit(tree)
    point = product.new_mount_point()
    env = {"FSMOUNT_NO_SHIM": "1"} if seed % 4 == 2 else {}

    def mount(overlay="daemon"):
        options = "--writable", "edits", "--overlay", overlay
        return product.mount(*source, *options, at=point, env=env)

    for _ in range(ROUNDS):
        mounted = mount()
        with closing(Side(disk)) as real, closing(Side(point)) as ours:
            for _ in range(STEPS):
                operation = next_operation(generator, paths_in(disk), has_shim=not env)
                assert ours.do(*operation) == real.do(*operation), operation[:4]
            if generator.random() < 0.5:  # Which also caches every file, and so rules out stubs.
                assert snapshot(point) == snapshot(disk)
            assert mounted.status()["errors"] == 0
            if is_killed := generator.random() < 0.5:
                mounted.send(signal.SIGKILL)
        if not is_killed:
            mounted.unmount()
    for overlay in ("daemon", "kernel", "daemon") if os.geteuid() == 0 else ("daemon",):
        mounted = mount(overlay)
        assert snapshot(point) == snapshot(disk), overlay
        mounted.unmount()
