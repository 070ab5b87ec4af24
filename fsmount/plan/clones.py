"""What a clone may be asked for, on the command line or in a config, and where it is kept."""

import os
import re
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path

import platformdirs

from cas.clients.reapi.qualifiers import DIRECTORY, GIT_TYPE, RESOURCE_TYPE
from cas.errors import InputError
from cas.sources.registry import BY_SCHEME
from cas.sources.spec import SourceSpec
from cas.util.text import quoted, without_user
from fsmount.plan.settings import CloneOptions

_MAX_DEPTH = (1 << 31) - 1


@dataclass(frozen=True)
class ConfiguredClone:
    """A source with `clone = true`. Its name in the config's mount is a link to `mount_point`."""

    source: SourceSpec
    mount_point: Path
    writable: Path
    options: CloneOptions
    profile: Path | None = field(default=None, compare=False)  # A change needs no new daemon.


def parse_depth(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,10}", text.strip()) or not 1 <= int(text) <= _MAX_DEPTH:
        raise InputError(f"{quoted(text)} is not a number of commits, such as 1 or 50")
    return int(text)


def as_clone(source: SourceSpec) -> SourceSpec:
    """Taken for a repository, whatever it looks like."""
    if source.scheme in BY_SCHEME:
        raise InputError(f"{source} is not a git repository; mount it with --writable to edit it")
    unused = {
        "a remote": source.remote,
        "a mirror": source.mirrors,
        "a directory": DIRECTORY in source.qualifiers,
        "a staleness": source.max_staleness,
    }
    if what := next(filter(unused.get, unused), None):
        raise InputError(f"{what} does not apply to a clone")
    return replace(source, qualifiers={**source.qualifiers, RESOURCE_TYPE: GIT_TYPE})


def default_place(kind: str, name: str, user: Path, source: SourceSpec) -> Path:
    """One for each repository at each `user`, a mount point or a config. A login may change."""
    url = without_user(source.text).rstrip("/")
    key = sha256(os.fsencode(f"{user}\0{name}\0{url}")).hexdigest()[:12]
    return platformdirs.user_data_path("fsmount") / kind / f"{name[:50]}-{key}"
