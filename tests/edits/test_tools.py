import os
import shutil

import pytest

from tests.cli.test_unprivileged import in_own_namespace, product  # noqa: F401  A fixture.
from tests.support import model
from tests.support.environment import require

DEVICES = "mknod -m 666 /dev/fuse c 10 229 && mknod -m 666 /dev/urandom c 1 9"
SCRIPT = r"""
    $0 mount source mount0 --writable edits --overlay daemon; cd mount0
    vim -Nes -i NONE -c 'set backup' -c '%s/first/second/' -c wq a
    make -s; make -q; touch -d yesterday out; echo >> a; make -s; cat out
    cp -a . ../copy; cp -a ../copy inner; diff -r ../copy inner
    tar -cf ../all.tar -C inner .; rm -r inner; mkdir inner; tar -xf ../all.tar -C inner
    tar -df ../all.tar -C inner
    git="git -c user.name=n -c user.email=n@example.com"
    git init -qb main; git add .; $git commit -qm one; git switch -qc other; git mv sub moved
    $git commit -qm two; git switch -q main; git gc -q; cd ..; $0 unmount mount0
    $0 mount source mount0 --writable edits --overlay daemon
    git -C mount0 fsck; git -C mount0 status --short; cat mount0/sub/b; $0 unmount mount0
"""


@pytest.mark.parametrize("user", [0, 65534])
def test_everyday_tools(product, user):  # noqa: F811
    require(shutil.which("vim") and os.geteuid() == 0, "root, with vim")
    tree = {b"Makefile": model.File(b"out: a\n\tcp a out\n"), b"sub": {b"b": model.File(b"bee")}}
    model.write(tree, product.home / "source")
    done = in_own_namespace(product, DEVICES, SCRIPT, user)
    assert (done.stdout, done.stderr) == ("second\n\nbee", "")
