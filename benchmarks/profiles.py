"""A job that opens scattered files one by one, with a recorded profile and without."""

import random
from functools import partial

from benchmarks import corpus
from benchmarks.measure import Table, fresh_product, in_turn, scratch, timed
from benchmarks.remote_asset import ROUND_TRIP, URN, served
from tests.support.environment import LOOPBACK
from tests.support.relay import Relay

FILES = 400


def _run(casd, contents, *options) -> tuple[float, int]:
    """The seconds for mounting with an empty cache and reading, and the bytes that were sent."""
    with fresh_product() as product, Relay(casd.port, ROUND_TRIP) as relay:
        point, remote = product.new_mount_point(), f"grpc://{LOOPBACK}:{relay.port}"

        def job():
            product.run("mount", URN, "--remote", remote, point, *options)
            assert all((point / path).read_bytes() == data for path, data in contents.items())

        try:
            seconds = timed(job)
        finally:
            product.run("unmount", point, check=False)
        return seconds, relay.bytes_received


def scattered_files(table: Table, rounds: int) -> None:
    tree = corpus.corpus()
    files = sorted(path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
    chosen = random.Random(0).sample(files, FILES)
    contents = {path.relative_to(tree): path.read_bytes() for path in chosen}
    size = sum(map(len, contents.values()))
    with served(tree) as (casd, _), scratch() as folder:
        run, profile = partial(_run, casd, contents), folder / "job.profile"
        run("--record", profile)
        for number in range(rounds):
            (ours, moved), (without, _) = in_turn(number, partial(run, "--profile", profile), run)
            work = f"{FILES} scattered files one by one, empty cache, with a profile, 20 ms"
            table.add(work, "s", ours, "the same without", without)
            table.add("transferred for that", "bytes", moved, "the files that it reads", size)
