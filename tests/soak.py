"""Readers compare every byte while servers misbehave and daemons are killed. `./dev soak`."""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import click

import cas.clients.reapi.channel  # noqa: F401  It configures gRPC, so it has to import it first.
from tests.support import model
from tests.support.casd import Casd
from tests.support.environment import LOOPBACK, anonymous_memory, disk_use, is_running, wait_until
from tests.support.fake_keep import BlockServer, pack
from tests.support.fake_reapi import FakeReapi
from tests.support.model import KIB, MIB, File, noise
from tests.support.product import Product

CACHE_BYTES = 16 * MIB
READERS = 32
SOURCES = ("casd", "faulty", "keep")


def make_tree(name, size):
    generator, tree = random.Random(name), {}
    while size > 0:
        length = generator.choices([100, 5 * KIB, 70 * KIB, MIB + 1, 3 * MIB], [40, 40, 16, 3, 1])[
            0
        ]
        folder = tree.setdefault(b"d%02d" % generator.randrange(30), {})
        folder[b"f%05d" % len(folder)] = File(noise(length, generator.random()), executable=True)
        size -= length
    return tree


def read_until(deadline, seed, mount_point, originals):
    """An error is allowed. Other bytes, other names and "no such file" are not."""
    generator, counts = random.Random(seed), Counter()
    while time.time() < deadline:
        source = generator.choice(SOURCES)
        folder = generator.choice(os.listdir(originals / source))
        names = sorted(os.listdir(originals / source / folder))
        try:
            top = os.open(mount_point, os.O_RDONLY)
        except OSError:
            time.sleep(0.05)
            continue
        try:
            if os.fstat(top).st_ino != 1:  # Between one daemon and the next.
                time.sleep(0.05)
                continue
            here = Path(f"/proc/self/fd/{top}", source, folder)
            counts["wrong"] += sorted(os.listdir(here)) != names
            for name in names if generator.random() < 0.3 else generator.sample(names, 1):
                with open(here / name, "rb", buffering=0) as file:
                    data = file.readall()
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                counts["wrong"] += data != (originals / source / folder / name).read_bytes()
                counts.update(files=1, bytes=len(data))
        except OSError as error:
            counts["wrong" if isinstance(error, FileNotFoundError) else "errors"] += 1
            time.sleep(0.05)
        finally:
            os.close(top)
    return counts


def read_in_threads(deadline, seeds, mount_point, originals):
    with ThreadPoolExecutor(len(seeds)) as pool:
        return sum(
            pool.map(lambda seed: read_until(deadline, seed, mount_point, originals), seeds),
            Counter(),
        )


class World:
    def __init__(self, home, enter, data_bytes):
        self.product = enter(Product(home))
        self.originals = home / "originals"
        trees = {name: make_tree(name, data_bytes // len(SOURCES)) for name in SOURCES}
        for name, tree in trees.items():
            model.write(tree, self.originals / name)
        self.casd = enter(Casd(home / "store"))
        self.casd.push(self.originals / "casd", "urn:casd")
        self.faulty = enter(FakeReapi(zstd=True))
        self.faulty.publish(trees["faulty"], "urn:faulty")
        manifest, blocks = pack(trees["keep"], block_size=2 * MIB)
        (home / "manifest").write_bytes(manifest)
        self.keep = [enter(BlockServer(blocks)) for _ in range(2)]
        urls = " ".join(f"http://{LOOPBACK}:{server.port}" for server in self.keep)
        self.product.environment["ARVADOS_KEEP_SERVICES"] = urls
        (home / "config.toml").write_text(
            f"cache_size = {CACHE_BYTES}\ntimeout = 2\nmax_staleness = 5\n[sources]\n"
            f'casd = {{ source = "urn:casd", remote = "{self.casd.remote}" }}\n'
            f'faulty = {{ source = "urn:faulty", remote = "{self.faulty.remote}" }}\n'
            'keep = "manifest:manifest"\n'
        )
        self.mounts = [self.product.mount("--config", "config.toml") for _ in range(2)]

    def disturb(self, generator, lasting, may_kill_both):
        """One fault, which lasts until `lasting` returns."""
        fault = generator.choice(["kill server", "stall", "corrupt", "break", "kill daemon"])
        if fault == "kill server":
            self.casd.stop()
            lasting()
            self.casd.start()
        elif fault == "kill daemon":
            index = generator.randrange(2) if may_kill_both else 0
            self.mounts[index].send(signal.SIGKILL)
            self.mounts[index] = self.product.mount(
                "--config", "config.toml", at=self.mounts[index].path
            )
        else:
            if fault == "stall":
                self.casd.process.send_signal(signal.SIGSTOP)
                self.faulty.stalled |= {"BatchReadBlobs", "Read"}
            elif fault == "corrupt":
                self.faulty.mangle = lambda data: data[:-1] + bytes([data[-1] ^ 1])
            else:
                self.faulty.break_after += [64 * KIB] * 5
            for server in generator.sample(self.keep, generator.randint(1, 2)):
                server.fault = {"stall": 503, "corrupt": "flipped", "break": "short"}[fault]
            lasting()
            self.casd.process.send_signal(signal.SIGCONT)
            self.faulty.resume()
            self.faulty.mangle = lambda data: data
            for server in self.keep:
                server.fault = None
        return fault


def soak(home, seconds, seed, data_bytes=10 * CACHE_BYTES):
    """Returns the counts, and samples of one daemon's memory and descriptors and of disk use."""
    generator, counts, samples = random.Random(seed), Counter(), []
    with ExitStack() as exits:
        world = World(home, exits.enter_context, data_bytes)
        pool = exits.enter_context(ProcessPoolExecutor(2, get_context("spawn")))
        deadline = time.time() + seconds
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
        for reader in readers:
            counts += reader.result(60)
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


@click.command()
@click.option("--seconds", default=600, show_default=True)
@click.option("--seed", default=lambda: random.randrange(10**6), type=int)
def main(seconds, seed):
    with tempfile.TemporaryDirectory(prefix="fsmount-soak-") as home:
        counts, samples = soak(Path(home), seconds, seed)
    print(
        f"seed {seed}: {counts['wrong']} wrong;",
        ", ".join(f"{n:,} {what}" for what, n in sorted(counts.items())),
    )
    quarter, is_flat = len(samples) // 4, True
    for name, column in zip(
        ("memory", "descriptors", "disk"), zip(*samples, strict=True), strict=True
    ):
        early, late = median(column[quarter : 2 * quarter]), median(column[-quarter:])
        print(f"{name}: second quarter {early:,.0f}, last {late:,.0f}, at most {max(column):,}")
        is_flat &= late <= 1.25 * early
    is_bounded = max(disk for _, _, disk in samples) <= 1.1 * CACHE_BYTES
    sys.exit(0 if is_flat and is_bounded and counts["files"] and not counts["wrong"] else 1)


if __name__ == "__main__":
    main(prog_name="./dev soak")
