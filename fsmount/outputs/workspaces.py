"""DIR/outputs.json: the version of the format, and the workspace that each tree belongs to."""

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from cas.util.documents import read_json
from cas.util.durable import write_whole

FORMAT = 1
STATE_NAME = "outputs.json"

_MOST_BYTES = 16 << 20
_WORKSPACE_NOTE = "DO_NOT_BUILD_HERE"  # In an output base. Bazel writes the workspace's path there.
_LONGEST_PATH = 4096


@dataclass(frozen=True)
class Owner:
    """Whose a tree is, as far as that is known. Its methods block on the disk."""

    output_base: str | None = None
    workspace: str | None = None

    @classmethod
    def of(cls, link: bytes | None) -> "Owner":
        """`link` is OUTPUT_BASE/execroot/NAME/bazel-out."""
        if link is None:
            return cls()
        execroot = Path(os.fsdecode(link)).parent
        base = execroot.parent.parent if execroot.parent.name == "execroot" else execroot
        with suppress(OSError), (base / _WORKSPACE_NOTE).open("rb") as note:
            workspace = note.read(_LONGEST_PATH).removesuffix(b"\n")
            if workspace.startswith(b"/") and b"\0" not in workspace:
                return cls(str(base), os.fsdecode(workspace))
        return cls(str(base))

    def is_gone(self) -> bool:
        """Not if it merely cannot be looked at."""
        for path in filter(None, (self.output_base, self.workspace)):
            try:
                os.stat(path)
            except (FileNotFoundError, NotADirectoryError):
                return True
            except OSError:
                continue
        return False


def has_built_elsewhere(link: bytes, tree: bytes) -> bool:
    """Whether Bazel's `bazel-out` is anything but the link to `tree`. Blocks on the disk."""
    try:
        return os.path.normpath(os.readlink(link)) != os.path.normpath(tree)
    except OSError:
        return os.path.isdir(link)


def read_owners(folder: Path) -> dict[str, Owner] | None:
    """None for a new directory."""
    if not os.path.lexists(folder / STATE_NAME):
        return None
    document = read_json(folder / STATE_NAME, _MOST_BYTES)
    document.check_format("version", FORMAT)
    owners = {}
    for name in (trees := document.child("trees")).values:
        paths = (trees.mapping(name).get(key) for key in ("output_base", "workspace"))
        owners[name] = Owner(*(path if isinstance(path, str) else None for path in paths))
    return owners


def write_owners(folder: Path, owners: dict[str, Owner]) -> None:
    trees = {name: asdict(owner) for name, owner in owners.items()}
    text = json.dumps({"version": FORMAT, "trees": trees}, indent=1)
    write_whole(folder / STATE_NAME, f"{text}\n".encode(), 0o600)
