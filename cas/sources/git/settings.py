"""git's settings: the user's, and those in a file such as .gitmodules."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from urllib.parse import unquote

from cas.errors import InputError
from cas.sources.git import program
from cas.util.text import redacted
from cas.util.urls import site_of, split_url

Rank = tuple[int, int, bool]  # How well a pattern matches: by host, then path, then user.

ANY_URL: Rank = (0, 0, False)


@dataclass(frozen=True)
class Settings:
    """Keys and values in git's order, and the variables that can override them."""

    items: Sequence[tuple[str, str]] = field(default=(), repr=False)
    variables: Mapping[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    async def of_user(cls, url: str) -> "Settings":
        """As a clone of `url` would have them, for `includeIf "hasconfig:remote.*.url:..."`."""
        env = program.environment(None, [("remote.origin.url", url)])
        return cls(await _listed([], env), os.environ)

    @classmethod
    async def parse(cls, text: bytes) -> "Settings":
        return cls(await _listed(["--no-includes", "--file", "-"], program.environment(None), text))

    def over(self, other: "Settings") -> "Settings":
        return Settings([*other.items, *self.items], self.variables)

    @cached_property
    def _last_values(self) -> dict[str, str]:
        return dict(self.items)

    @cached_property
    def submodule_names(self) -> dict[str, str]:
        """Maps each path in a .gitmodules to the last submodule that claims it."""
        paths = dict(self.subsections("submodule", "path"))
        return {path.rstrip("/"): name for name, path in paths.items()}

    def get(self, key: str) -> str | None:
        """Returns the last value of `key`, of which all but the subsection is in lower case."""
        return self._last_values.get(key)

    def subsections(self, section: str, name: str) -> Iterator[tuple[str, str]]:
        """The subsection, which may be empty, and the value of each `section.*.name`."""
        for key, value in self.items:
            if key.startswith(f"{section}.") and key.endswith(f".{name}"):
                yield key[len(section) + 1 : -len(name) - 1], value

    def rewritten(self, url: str) -> str:
        """By the longest `insteadOf` that matches."""
        rules = [rule for rule in self.subsections("url", "insteadof") if url.startswith(rule[1])]
        new, old = max(rules, key=lambda rule: len(rule[1]), default=("", ""))
        return new + url.removeprefix(old)

    def matching(self, section: str, name: str, url: str) -> Iterator[tuple[Rank, str]]:
        """The values that git applies to `url`: each that matches as well as any before it."""
        best = ANY_URL
        for pattern, value in self.subsections(section, name):
            rank = _rank(pattern, url) if pattern else ANY_URL
            if rank is not None and rank >= best:
                yield (best := rank), value

    def for_url(self, section: str, name: str, url: str) -> str | None:
        values = [value for _, value in self.matching(section, name, url)]
        return values[-1] if values else None


def is_false(value: str | None) -> bool:
    return value is not None and value.lower() in ("false", "no", "off", "0", "")


async def _listed(
    options: Sequence[str], env: Mapping[str, str], text: bytes = b""
) -> list[tuple[str, str]]:
    done = await program.run(["git", "config", *options, "--null", "--list"], env, text)
    if done.status:
        cause = re.sub(r"(?m)^(fatal|error): | in standard input", "", done.said.strip())
        raise InputError(redacted(cause.replace("\n", "; ")))
    items = (item.partition("\n") for item in os.fsdecode(done.output).split("\0") if item)
    return [(key, value if has_value else "true") for key, has_value, value in items]


def _rank(pattern: str, url: str) -> Rank | None:
    """By the rules for `http.<url>.*` in git-config(1)."""
    try:
        (scheme, host, port), parts = site_of(pattern), split_url(pattern)
    except InputError:
        return None
    site, given = site_of(url), split_url(url)
    hosts = re.escape(host or "").replace(r"\*", "[^.]+")
    if (scheme, port) != site[::2] or not re.fullmatch(hosts, site[1] or ""):
        return None
    if parts.username is not None and unquote(parts.username) != unquote(given.username or ""):
        return None
    path = unquote(parts.path).rstrip("/")
    # git-lfs lets a repository's URL match its LFS server without the `.git`.
    if not f"{unquote(given.path)}/".startswith((f"{path}/", f"{path}.git/info/lfs/")):
        return None
    return len(host or ""), len(path), parts.username is not None
