"""An unexpected exception fails one request, and the mount lives on."""

import os
import sys

import pytest

from tests.support import model
from tests.support.product import Product

# The real command, with one function made to fail while a file exists.
SABOTAGED = f"""#!{sys.executable}
import os
from fsmount.cli.main import main
from fsmount.view.nodes import InodeTable

find = InodeTable.__getitem__

def sabotaged(table, number):
    if os.path.exists(os.path.expanduser("~/broken")):
        raise RuntimeError("injected")
    return find(table, number)

InodeTable.__getitem__ = sabotaged
main()
"""


def test_each_handler_fails_alone(tmp_path, stack):
    program = tmp_path / "fsmount"
    program.write_text(SABOTAGED)
    program.chmod(0o755)
    product = stack(Product(tmp_path / "home", program))
    tree = {
        b"file": model.File(b"x"),
        b"link": model.Link(b"file"),
        b"dir": {b"in": model.File(b"")},
    }
    mounted = product.mount(model.write(tree, tmp_path / "tree"))
    for name in tree:
        os.lstat(mounted / name)
    for call, expected in (
        (lambda: os.stat(mounted / "dir/in").st_size, 0),
        (lambda: os.listdir(mounted / "dir"), ["in"]),
        (lambda: os.readlink(mounted / "link"), "file"),
        ((mounted / "file").read_bytes, b"x"),
        (lambda: len(os.getxattr(mounted / "file", "user.checksum.sha256")), 32),
    ):
        (product.home / "broken").touch()
        with pytest.raises(OSError, match="Input/output error"):
            call()
        (product.home / "broken").unlink()
        assert call() == expected
    assert "internal error: RuntimeError('injected')" in mounted.log()
