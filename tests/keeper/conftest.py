import os
from contextlib import suppress

import pytest


@pytest.fixture
def hold(product):
    """`hold(path)` opens a file until the test has ended, and returns it."""
    files = []
    yield lambda path: files.append(open(path, "rb", buffering=0)) or files[-1]  # noqa: SIM115
    for file in files:
        with suppress(OSError):  # The mount may be dead.
            file.close()


@pytest.fixture
def enter(product):
    """`enter(path)` opens a directory until the test has ended, and returns its descriptor."""
    descriptors = []
    yield lambda path: descriptors.append(os.open(path, os.O_RDONLY)) or descriptors[-1]
    for each in descriptors:
        os.close(each)
