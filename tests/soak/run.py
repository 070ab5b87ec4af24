"""Readers and writers compare every byte while servers misbehave and daemons are killed."""

import os
import random
import subprocess
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context

from tests.soak.holders import Restarter, hold_until
from tests.soak.readers import read_in_threads
from tests.soak.world import CACHE_BYTES, SOURCES, World
from tests.soak.writers import Builder, Committer, Editor
from tests.support.environment import anonymous_memory, disk_use, is_running, wait_until

READERS, HOLDERS = 32, 4


def soak(home, seconds, seed, data_bytes=10 * CACHE_BYTES):
    """Returns the counts, and samples of one daemon's memory and descriptors and of disk use."""
    generator, counts, samples = random.Random(seed), Counter(), []
    with ExitStack() as exits:
        world = World(home, exits.enter_context, data_bytes)
        pool = exits.enter_context(ProcessPoolExecutor(3, get_context("spawn")))
        writers = [kind(world, seed) for kind in (Editor, Committer, Builder)]
        restarter = Restarter(world.product, exits.enter_context, seed, CACHE_BYTES)
        threads = exits.enter_context(ThreadPoolExecutor(len(writers) + 2))
        deadline = time.time() + seconds
        writing = [threads.submit(each.work_until, deadline) for each in writers]
        readers = [
            pool.submit(
                read_in_threads,
                deadline,
                range(seed * 100 + n, seed * 100 + READERS, 2),
                mount.path,
                world.originals,
            )
            for n, mount in enumerate(world.mounts)
        ]
        seeds, kept = range(seed * 100, seed * 100 + HOLDERS), restarter.mounted
        holding = [
            pool.submit(hold_until, deadline, seeds, kept.path, restarter.versions),
            threads.submit(restarter.refresh_until, deadline),
            threads.submit(restarter.disturb_until, deadline),
        ]

        def watch(duration):
            for _ in range(round(duration / 0.1)):
                time.sleep(0.1)
                assert all(is_running(mount.pid) for mount in world.mounts), "a daemon died"
                pid = world.mounts[1].pid
                descriptors = len(os.listdir(f"/proc/{pid}/fd"))
                samples.append((anonymous_memory(pid), descriptors, disk_use(world.product.cache)))

        while (left := deadline - time.time()) > 0:
            # The second daemon is spared after the first tenth, so that a leak in it would show.
            lasting = lambda: watch(generator.uniform(0.2, 3))  # noqa: E731
            counts[world.disturb(generator, lasting, left > 0.9 * seconds)] += 1
            watch(generator.uniform(0.2, 2))
        for each in readers + writing + holding:
            counts += each.result(120)
        for writer in writers:
            counts += writer.compare_all()
        assert " ERROR " not in kept.log(), kept.log()[-3000:]
        for mount in world.mounts:
            assert "internal error" not in mount.log(), mount.log()[-3000:]
            for name in SOURCES:
                command = ["diff", "-rq", world.originals / name, mount / name]
                wait_until(
                    lambda c=command: not subprocess.run(c, capture_output=True).returncode,
                    name,
                    120,
                )
    return counts, samples
