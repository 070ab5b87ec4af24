import subprocess
from pathlib import Path

import pytest


def releases_with(name):
    """Makes `unpack` a fixture that runs a test once for each release that wrote this sample."""
    folders = sorted(path.parent for path in Path(__file__).parent.glob(f"[0-9]*/{name}.tar.xz"))
    assert folders
    return pytest.mark.parametrize("unpack", folders, indirect=True, ids=lambda each: each.name)


@pytest.fixture
def unpack(request, product):
    def unpack(name, *options):
        archive = request.param / f"{name}.tar.xz"
        command = ["tar", "--no-same-owner", *options, "-xpf", archive]
        subprocess.run(command, cwd=product.home, check=True)
        return product.home

    return unpack
