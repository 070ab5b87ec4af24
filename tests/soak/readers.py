"""Readers that compare every byte of a mount with the original."""

import os
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.soak.world import SOURCES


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
