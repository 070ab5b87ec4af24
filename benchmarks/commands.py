"""The commands that only talk to a daemon, beside starting Python."""

import subprocess
import sys
from functools import partial

from benchmarks.measure import Table, fresh_product, in_turn, timed


def speed(table: Table, rounds: int) -> None:
    with fresh_product() as product:
        source = product.home / "source"
        source.mkdir()
        (source / "file").write_text("content")
        command = [sys.executable, "-c", "pass"]
        python = partial(subprocess.run, command, env=product.environment, check=True)
        for number in range(rounds):
            path = product.mount(source).path
            assert (path / "file").read_text() == "content"
            for name in ("status", "unmount"):
                run = partial(product.run, name, path)
                ours, theirs = in_turn(number, partial(timed, run), partial(timed, python))
                table.add(f"`fsmount {name}`", "s", ours, "`python -c pass`", theirs)
