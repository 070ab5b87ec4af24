"""TOML as people type it: a syntax error is given with its line and its likely fix."""

import re
import tomllib
from typing import Any

from cas.errors import InputError


def parse_toml(text: str, where: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{where}: it is nested too deeply") from None
    except ValueError as error:
        problem, _, place = str(error).rpartition(" (at ")
        lines = text.split("\n")
        number = int(found[1]) if (found := re.match(r"line (\d+)", place)) else len(lines)
        # The line itself is not shown, as it may hold a secret.
        raise InputError(
            f"{where}, line {number}: {problem or error}{_likely_fix(lines[number - 1], problem)}"
        ) from None


def _likely_fix(line: str, problem: str) -> str:
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return '; use straight quotes (")'
    if re.search("[\u00a0\u200b]", line):
        return "; it has an invisible character that is not a plain space"
    if ("\\" in line and "scape" in problem + " ") or "hex" in problem:
        return "; put text with a backslash in single quotes"
    if "overwrite" in problem or "twice" in problem:
        return "; remove one of the two"
    if re.match(r"\s*[\w.-]+\s*:", line):
        return '; write it as name = "value"'
    if re.match(r"\s*;", line):
        return "; comments start with #"
    return "; text needs quotes around it" if re.search(r"=\s*[^\s\"'[{]", line) else ""
