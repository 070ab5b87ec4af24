"""The manual's pages, and the script that a reader who follows one would type."""

import re
import shlex
from typing import NamedTuple

from tests.support.environment import ROOT

PAGES = [
    str(path.relative_to(ROOT)) for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
]
BLOCK = re.compile(r"(?ms)^( *)```(\w*)\n(.*?)^\1```$")
# A block that is a file names it in a comment on its first line.
_FILE_NAME = re.compile(r"(?:#|//) (~/[\w./-]+|[\w-]*\.[\w.]+)\n")
_COMMAND = re.compile(r"(?m).*<<-? ?'?(\w+)'?.*\n(?:.*\n)*?\1\n|(?:.*\\\n)*.*\n")


class Block(NamedTuple):
    line: int
    language: str
    text: str


def blocks_of(text):
    return [
        Block(
            text.count("\n", 0, each.start()) + 1, each[2], re.sub(f"(?m)^{each[1]}", "", each[3])
        )
        for each in BLOCK.finditer(text)
    ]


def _typed(block):
    if block.language in ("sh", "bash", "shell"):
        return block.text
    if block.language == "console":
        return "".join(re.findall(r"(?m)^\$ ((?:.*\\\n)*.*\n)", block.text))
    if name := _FILE_NAME.match(block.text):
        return f"mkdir -p $(dirname {name[1]}); printf %s {shlex.quote(block.text)} > {name[1]}\n"
    return ""


def script_of(text):
    """Stops at the first command that fails, as well in a list such as `a && b`."""
    lines = ["set -eo pipefail\n"]
    for block in blocks_of(text):
        if typed := _typed(block):
            lines += [f"echo '--- line {block.line}'\n", *_checked(typed)]
    return "".join(lines) if len(lines) > 1 else ""


def _checked(typed):
    """`set -e` overlooks a failure to the left of `&&`."""
    for command in _COMMAND.finditer(typed):
        yield command[0]
        if " && " in command[0] and not re.search(r"[&|]\s*$", command[0]):
            yield "(exit $?)\n"
