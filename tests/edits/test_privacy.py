"""A mount and its edits are only for whoever made them, whatever modes are set inside it."""

import os
import stat
import subprocess
import tempfile

import pytest

from tests.edits.conftest import TREE
from tests.support import model
from tests.support.environment import require
from tests.support.output_service import OutputsMount
from tests.support.product import Mounted, Product

OTHER = 65534


@pytest.fixture
def product():
    """In a home that others can enter."""
    require(os.geteuid() == 0, "root")
    with tempfile.TemporaryDirectory(prefix="fsmount-open-") as home, Product(home) as product:
        product.home.chmod(0o755)
        yield product


def found_by_another_user(*paths):
    command = ["find", *paths, "-type", "f", "-readable"]
    done = subprocess.run(command, user=OTHER, group=OTHER, extra_groups=[], capture_output=True)
    return done.stdout.decode().split()


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def open_up(top):
    (top / "mine").write_text("secret")
    subprocess.run(["chmod", "a+rwx", top, top / "mine"], check=True)


@pytest.mark.parametrize(
    ("asked", "parent_mode", "overlay"),
    [
        ("daemon", 0o755, "daemon"),
        (None, 0o711, "daemon"),
        ("kernel", 0o755, "daemon"),
        (None, 0o700, "kernel"),
    ],
)
def test_no_mode_lets_others_in_and_the_users_mode_lasts(product, asked, parent_mode, overlay):
    source, edits = model.write(TREE, product.home / "source"), product.home / "edits"
    (point := product.home / "parent/mount").mkdir(parents=True)
    point.parent.chmod(parent_mode)
    options = source, "--writable", edits, *(("--overlay", asked) if asked else ())
    said = product.run("mount", *options, point).stderr
    mounted = product.adopt(Mounted(product, point))
    assert (b"using the daemon's overlay" in said) == (overlay == "daemon" != asked)
    assert (mounted.status()["overlay"], mode_of(point)) == (overlay, 0o755)
    open_up(point)
    assert found_by_another_user(point, edits, edits / "upper") == []
    for mode in 0o777, 0o700:
        point.chmod(mode)
        mounted.unmount()
        assert found_by_another_user(edits, edits / "upper") == []
        mounted = product.mount(*options, at=point)
        assert mode_of(point) == mode


@pytest.mark.parametrize("overlay", ["daemon", "kernel"])
def test_allow_other_lets_them_in_through_the_mount_alone(product, overlay):
    source = model.write({b"a": TREE[b"a"]}, product.home / "source")
    mounted = product.mount(source, "--writable", "edits", "--overlay", overlay, "--allow-other")
    assert mounted.status()["overlay"] == overlay
    open_up(mounted.path)
    assert len(found_by_another_user(mounted.path, product.home / "edits/upper")) == 2


def test_a_directory_as_earlier_releases_left_it(product):
    edits = model.write({b"upper": {b"old": TREE[b"a"]}, b"work": {}}, product.home / "edits")
    (edits / "upper").chmod(0o700)
    mounted = product.mount(model.write(TREE, product.home / "source"), "--writable", edits)
    assert mode_of(mounted.path) == 0o755
    assert found_by_another_user(mounted.path, edits, edits / "upper") == []


def test_a_directory_that_is_another_users(product):
    (edits := product.home / "edits").mkdir()
    os.chown(edits, OTHER, OTHER)
    options = model.write(TREE, product.home / "source"), "--writable", edits
    mounted = product.mount(*options)
    assert mode_of(mounted.path) == 0o755
    open_up(mounted.path)
    assert found_by_another_user(mounted.path, edits / "upper") == []
    mounted.unmount()
    for more in (), ("--allow-other",):
        mounted = product.mount(*options, *more)
        assert mode_of(mounted.path) == 0o777
        assert bool(found_by_another_user(mounted.path)) == bool(more)
        mounted.unmount()


def test_a_clone_and_bazels_outputs(product, repository, url, server):
    repository.commit(TREE)
    product.run("clone", url, "work", "--writable", "clone")
    clone = product.adopt(Mounted(product, product.home / "work"))
    outputs = OutputsMount(product, server.remote, "--writable", "outputs")
    for top, folder in (clone.path, "clone"), (outputs.path, "outputs"):
        assert mode_of(top) == 0o755
        open_up(top)
        edits = product.home / folder
        assert found_by_another_user(top, edits, edits / "upper") == []
