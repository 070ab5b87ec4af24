"""One script, in a clone of ours and in a real one. PATH decides which git is tried."""

import re
import shutil
import tempfile
from pathlib import Path

from tests.cli.test_unprivileged import in_own_namespace
from tests.clone.conftest import IDENTITY
from tests.support.product import Product

_REAL = "again() { :; }; git clone -q --recurse-submodules $url work"
_OURS = """
again() { cd ..; "$0" unmount work; "$0" clone $url work --offline; cd work; }
"$0" clone $url work --wait
trap 'cd "$HOME"; "$0" unmount work' EXIT
"""


def output_of(script):
    with tempfile.TemporaryDirectory(prefix="fsmount-user-") as home, Product(home) as product:
        product.environment |= IDENTITY
        for name in ("origin.sh", "session.sh"):
            shutil.copy(Path(__file__).with_name(name), home)
        lines = [
            "umask 022; git config --global protocol.file.allow always; sh -e origin.sh",
            "url=file://$HOME/origin.git",
            script,
            "cd work; . ../session.sh",
        ]
        set_up = "mknod -m 666 /dev/fuse c 10 229 && mknod -m 666 /dev/urandom c 1 9"
        done = in_own_namespace(product, set_up, "\n".join(lines), user=65534)
        assert done.returncode == 0, done.stderr
        said = re.sub(r"(?m)^(remote: )?.*(\d+%|objects: |Total ).*\n", "", done.stderr)
        return done.stdout.replace(home, "~"), said.replace(home, "~")


def test_git_gives_what_it_gives_in_a_real_clone():
    (expected, warnings), (output, said) = map(output_of, (_REAL, _OURS))
    assert "Successfully rebased" in warnings
    assert output.splitlines() == expected.splitlines()
    said = re.sub(r"(?m)^fsmount: taking up the earlier clone .*\n", "", said)
    assert said.splitlines() == warnings.splitlines()
