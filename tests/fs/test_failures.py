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
from fsmount.edits.inodes import Inodes
from fsmount.view.nodes import InodeTable

def sabotaged(find):
    def failing(table, number):
        if os.path.exists(os.path.expanduser("~/broken")):
            raise RuntimeError("injected")
        return find(table, number)
    return failing

for table in InodeTable, Inodes:
    table.__getitem__ = sabotaged(table.__getitem__)
main()
"""


def test_each_handler_fails_alone(tmp_path, stack, kind_options):
    program = tmp_path / "fsmount"
    program.write_text(SABOTAGED)
    program.chmod(0o755)
    product = stack(Product(tmp_path / "home", program))
    tree = {
        b"file": model.File(b"x"),
        b"link": model.Link(b"file"),
        b"dir": {b"in": model.File(b"")},
    }
    mounted = product.mount(model.write(tree, tmp_path / "tree"), *kind_options)
    for name in tree:
        os.lstat(mounted / name)
    edits = (
        (lambda: os.mkdir(mounted / "new"), None),
        (lambda: os.symlink("x", mounted / "new/link"), None),
        (lambda: (mounted / "new/file").write_bytes(b"mine"), 4),
        (lambda: os.truncate(mounted / "file", 0), None),
        (lambda: os.chmod(mounted / "dir/in", 0o600), None),
        (lambda: os.setxattr(mounted / "file", "user.a", b"b"), None),
        (lambda: os.link(mounted / "file", mounted / "second"), None),
        (lambda: os.rename(mounted / "dir", mounted / "moved"), None),
        (lambda: os.unlink(mounted / "link"), None),
    )
    for call, expected in (
        (lambda: os.stat(mounted / "dir/in").st_size, 0),
        (lambda: os.listdir(mounted / "dir"), ["in"]),
        (lambda: os.readlink(mounted / "link"), "file"),
        ((mounted / "file").read_bytes, b"x"),
        (lambda: len(os.getxattr(mounted / "file", "user.checksum.sha256")), 32),
        *(edits if "daemon" in kind_options else ()),
    ):
        (product.home / "broken").touch()
        with pytest.raises(OSError, match="Input/output error"):
            call()
        (product.home / "broken").unlink()
        assert call() == expected
    assert "internal error: RuntimeError('injected')" in mounted.log()
