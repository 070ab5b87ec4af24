import os
import signal

import pytest

from tests.support import model
from tests.support.environment import is_running, wait_until
from tests.support.model import File, Link
from tests.support.product import mounts_below

TREE = {
    b"edited": File(b"old"),
    b"deleted": File(b"x"),
    b"sub": {b"kept": File(b"kept"), b"link": Link(b"kept")},
}
EDITED = {b"edited": File(b"old and new"), b"sub": TREE[b"sub"] | {b"added": File(b"mine")}}


@pytest.fixture
def options(product, repository, url):
    repository.commit(TREE)
    return url, "--writable", product.home / "my: edits, all"


def edit(mounted):
    os.listdir(mounted.path)
    with open(mounted / "edited", "ab") as file:
        file.write(b" and new")
    os.unlink(mounted / "deleted")
    (mounted / "sub/added").write_bytes(b"mine")


def test_edits_survive_an_unmount_and_a_crash(product, options):
    mounted = product.mount(*options)
    edit(mounted)
    assert model.differences(mounted.path, EDITED) == []
    assert "holds still" in product.fails("refresh", mounted.path)
    assert "edits of another mount" in product.mount_fails(*options)
    mounted.unmount()
    assert mounts_below(product.home) == []

    product.mount(*options, at=mounted.path).send(signal.SIGKILL)
    again = product.mount(*options, at=mounted.path)
    assert model.differences(again.path, EDITED) == []
    again.send(signal.SIGTERM)
    assert mounts_below(product.home) == []


def test_an_edited_file_has_no_digest(product, options):
    mounted = product.mount(*options)
    edit(mounted)
    (mounted / "sub/kept").read_bytes()
    assert len(os.getxattr(mounted / "sub/kept", "user.checksum.sha256")) == 32
    with pytest.raises(OSError, match="No data available"):
        os.getxattr(mounted / "edited", "user.checksum.sha256")


def test_the_daemon_ends_when_someone_else_unmounts(product, options):
    mounted = product.mount(*options)
    assert os.spawnlp(os.P_WAIT, "fusermount3", "fusermount3", "-u", mounted.path) == 0
    wait_until(lambda: not is_running(mounted.pid), "the daemon to end")
    assert mounts_below(product.home) == []


def test_a_directory_with_other_things_in_it_is_refused(product, options):
    model.write({b"notes": File(b"")}, options[-1])
    assert "has other things in it" in product.mount_fails(*options)
