"""The grammar under the system's Python: Debian 12's mishandles some possessive groups."""

import subprocess

import pytest

from cas.clients.arvados import locator, manifest
from tests.support.environment import require

PYTHON = "/usr/bin/python3"
BLOCK = b"0" * 32 + b"+3"


@pytest.mark.parametrize(
    ("pattern", "matched", "rest"),
    [
        (locator.LOCATOR, BLOCK + b"+Kzzzzz", b"+"),
        (manifest._LINE.pattern, b". " + BLOCK + b" 0:1:a 1:2:b", b" 3:"),
        (manifest._SAME_NAME.pattern, b" 0:1:a 1:1:a", b" 2:1:ab"),
    ],
    ids=["hints", "line", "same name"],
)
def test_a_match_ends_after_its_last_whole_token(pattern, matched, rest):
    has_python = subprocess.run(f"{PYTHON} -c 'import tomllib'", shell=True).returncode == 0
    require(has_python, f"Python 3.11 or later at {PYTHON}")
    program = f"import re; print(re.match({pattern!r}, {matched + rest!r})[0].decode(), end='')"
    assert subprocess.check_output([PYTHON, "-c", program]) == matched
