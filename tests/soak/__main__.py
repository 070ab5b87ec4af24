"""`./dev soak`"""

import random
import sys
import tempfile
from pathlib import Path
from statistics import median

import click

from tests.soak.run import soak
from tests.soak.world import CACHE_BYTES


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
