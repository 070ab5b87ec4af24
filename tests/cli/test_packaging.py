"""The wheel, built from the source distribution and used away from the checkout."""

import shutil
import subprocess
import sys
import sysconfig

from tests.support import model
from tests.support.environment import ROOT
from tests.support.product import Product


def test_the_wheel_mounts_open_less(tmp_path, stack):
    def run(*command):
        subprocess.run(command, check=True, cwd=tmp_path, capture_output=True)

    ignored = shutil.ignore_patterns(".*", "*.so", "*.egg-info", "build", "__pycache__")
    shutil.copytree(ROOT, tmp_path / "checkout", ignore=ignored, symlinks=True)
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", "checkout")
    shutil.rmtree(tmp_path / "checkout")
    run(sys.executable, "-m", "venv", "--without-pip", "venv")
    [wheel] = (tmp_path / "dist").glob("*.whl")
    run(
        sys.executable, "-m", "pip", "--python", "venv", "install", "--no-deps", "--no-index", wheel
    )
    # Lends the dependencies but not our editable install, whose own .pth file is not followed.
    [packages] = (tmp_path / "venv").glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    product = stack(Product(tmp_path / "home", tmp_path / "venv/bin/fsmount"))
    tree = model.random_tree(1)
    mounted = product.mount(model.write(tree, tmp_path / "tree"))
    assert model.differences(mounted.path, tree) == []
    assert mounted.status()["open_less"]
    assert b"fsmount@.service" in product.run("install", "--user", "--root", "root").stdout
