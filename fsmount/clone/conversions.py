"""Which files a checkout changes: by their line ends, `ident` or `working-tree-encoding`."""

import os
import re
import stat
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from cas.fetching.context import FetchContext
from cas.sources.git.attributes import write_work_tree
from cas.sources.git.program import git
from cas.sources.git.settings import Settings, is_false
from cas.util.threads import run_blocking
from fsmount.clone.listing import Item

_NAMES = ("text", "crlf", "eol", "ident", "working-tree-encoding", "filter")
_MENTION = re.compile(rb"text|crlf|eol|ident|working-tree-encoding")


class Conversions(NamedTuple):
    """What the attributes of a commit come to."""

    paths: dict[str, list[str]]  # By attributes, written as in a .gitattributes.
    # Files that git converts on the way in, if not on the way out.
    normalised: set[bytes]


def line_settings(settings: Settings) -> dict[str, str]:
    automatic = (settings.get("core.autocrlf") or "false").lower()
    if automatic != "input":
        automatic = "false" if is_false(automatic) else "true"
    return {"core.autocrlf": automatic, "core.eol": (settings.get("core.eol") or "native").lower()}


def user_file(settings: Settings, key: str, name: str) -> Path:
    """The user's ignore rules or attributes for all repositories."""
    home = os.environ.get("XDG_CONFIG_HOME") or "~/.config"
    return Path(os.path.expanduser(settings.get(key) or f"{home}/git/{name}"))


async def find(
    items: Sequence[Item], texts: Mapping[bytes, bytes], user: Settings, context: FetchContext
) -> Conversions:
    """`texts` has each .gitattributes, by its path."""
    lines = line_settings(user)
    others = (user_file(user, "core.attributesfile", "attributes"), Path("/etc/gitattributes"))
    is_automatic = lines["core.autocrlf"] != "false"
    has_others = await run_blocking(lambda: any(map(os.path.exists, others)))
    if not (is_automatic or has_others or any(map(_MENTION.search, texts.values()))):
        return Conversions({}, set())
    paths = [item.path for item in items if stat.S_ISREG(item.mode)]
    by_directory = {path.removesuffix(b".gitattributes"): text for path, text in texts.items()}
    async with context.scratch_folder() as folder:
        await run_blocking(write_work_tree, folder, by_directory)
        output = await git(
            folder / "empty.git",
            *("check-attr", "-z", "--stdin", *_NAMES),
            given=b"".join(b"./%b\0" % path for path in paths),
            variables={"GIT_WORK_TREE": str(folder / "tree")},
        )
    return await run_blocking(_grouped, paths, output, lines)


def _grouped(paths: list[bytes], output: bytes, lines: Mapping[str, str]) -> Conversions:
    values = iter(output.split(b"\0")[2::3])
    groups: dict[tuple[bytes, ...], list[bytes]] = {}
    for path, answers in zip(paths, zip(*[values] * len(_NAMES), strict=True), strict=True):
        groups.setdefault(answers, []).append(path)
    found, automatic = Conversions({}, set()), lines["core.autocrlf"]
    wants_crlf = automatic == "true" or (automatic == "false" and lines["core.eol"] == "crlf")
    for answers, members in groups.items():
        pairs = zip(_NAMES, map(os.fsdecode, answers), strict=True)
        given = {name: value for name, value in pairs if value != "unspecified"}
        if given.pop("filter", None) == "lfs":
            continue
        is_binary = given.get("text", given.get("crlf")) == "unset"
        is_text = not is_binary and (automatic != "false" or given.keys() & {"text", "crlf", "eol"})
        if is_text:
            found.normalised.update(members)
        gets_crlf = is_text and given.get("eol", "crlf" if wants_crlf else "lf") != "lf"
        is_encoded = given.get("working-tree-encoding", "unset") not in ("set", "unset")
        if gets_crlf or is_encoded or given.get("ident") == "set":
            words = ({"set": n, "unset": f"-{n}"}.get(v, f"{n}={v}") for n, v in given.items())
            found.paths.setdefault(" ".join(words), []).extend(map(os.fsdecode, members))
    return found
