"""The servers and the two read-only mounts of the soak, and the faults that befall them."""

import random
import signal

from tests.support import model
from tests.support.casd import Casd
from tests.support.environment import LOOPBACK
from tests.support.fake_keep import BlockServer, pack
from tests.support.fake_reapi.server import FakeReapi
from tests.support.git import GitHttp, Repository
from tests.support.model import KIB, MIB, File, noise
from tests.support.product import Product

CACHE_BYTES = 16 * MIB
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


class World:
    def __init__(self, home, enter, data_bytes):
        self.product = enter(Product(home))
        self.originals = home / "originals"
        trees = {name: make_tree(name, data_bytes // len(SOURCES)) for name in SOURCES}
        trees["git"] = make_tree("git", data_bytes // 10)
        for name, tree in trees.items():
            model.write(tree, self.originals / name)
        self.casd = enter(Casd(home / "store"))
        self.casd.push(self.originals / "casd", "urn:casd")
        Repository(home / "repository.git").commit(self.originals / "git")
        self.git = enter(GitHttp(home))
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
            if generator.random() < 0.5:
                self.mounts[index].kill_daemon()
            else:
                self.mounts[index].send(signal.SIGKILL)  # With its keeper.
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
            self.git.refused = b"want" if fault == "break" else None
            lasting()
            self.git.refused = None
            self.casd.process.send_signal(signal.SIGCONT)
            self.faulty.resume()
            self.faulty.mangle = lambda data: data
            for server in self.keep:
                server.fault = None
        return fault
