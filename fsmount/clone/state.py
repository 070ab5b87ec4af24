"""What a clone keeps in DIR/clone. The tree beneath its edits follows from this alone.

state.json    written once
git           a symlink to the user's git directory, which is `.git` among the edits
0/, 1/ ...    what we keep for the repository and for each submodule
"""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from cas.errors import InputError
from cas.sources.git.commits import Commit
from cas.util.documents import json_object
from cas.util.durable import write_whole

FORMAT = 2


@dataclass
class Repository:
    """The repository or a submodule, as it was when it was cloned."""

    number: int
    url: str  # Without a login.
    is_from_user: bool
    path: str  # Of its work tree in the mount. It ends in a slash unless it is empty.
    git_directory: str  # In the clone's folder.
    commit: Commit
    branch: str | None = None
    tag: str | None = None
    default_branch: str | None = None
    is_partial: bool = True
    rule_files: list[str] = field(default_factory=list)  # Blob ids of .gitignore and the like.
    # Under which settings, and with which attributes, files are not checked out as committed.
    settings: dict[str, str] = field(default_factory=dict)
    converted: dict[str, list[str]] = field(default_factory=dict)
    submodules: dict[str, "Repository | None"] = field(default_factory=dict)  # None if empty.

    @property
    def git_place(self) -> str:
        """Where its git directory is in the mount, such as /.git/modules/a."""
        return f"/.{self.git_directory}"

    def with_submodules(self) -> Iterator["Repository"]:
        yield self
        for each in filter(None, self.submodules.values()):
            yield from each.with_submodules()


@dataclass
class State:
    """What was asked for, and what came of it."""

    ref: str | None
    depth: int | None
    repository: Repository
    version: int = FORMAT

    def save(self, folder: Path) -> None:
        write_whole(folder / "state.json", json.dumps(asdict(self)).encode())

    @classmethod
    def load(cls, folder: Path) -> "State":
        path = folder / "state.json"
        fields = json_object(path.read_bytes(), str(path))
        fields.check_format("version", FORMAT)
        try:
            values = fields.values
            top = _repository(values["repository"])
            return cls(values["ref"], values["depth"], top, int(values["version"]))
        except (KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged; your commits are in {folder / 'git'}") from None


def _repository(values: dict[str, Any]) -> Repository:
    inner = {path: each and _repository(each) for path, each in values["submodules"].items()}
    values = values | {"commit": Commit(*values["commit"]), "submodules": inner}
    return Repository(**values)
