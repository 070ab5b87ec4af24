"""DIR/outputs.json: the version of the format, and the workspace that each tree belongs to."""

import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from cas.util.documents import Fields
from fsmount.edits.records import read_record, write_record

FORMAT = 1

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


def read_owners(file: Path) -> dict[str, Owner] | None:
    """Returns None for a new directory, and if the file is damaged."""
    loss = "each tree's workspace is unknown until its next build"
    return read_record(file, FORMAT, _owners_in, loss) if os.path.lexists(file) else None


def _owners_in(document: Fields) -> dict[str, Owner]:
    owners = {}
    for name in (trees := document.child("trees")).values:
        paths = (trees.mapping(name).get(key) for key in ("output_base", "workspace"))
        owners[name] = Owner(*(path if isinstance(path, str) else None for path in paths))
    return owners


def write_owners(file: Path, owners: dict[str, Owner]) -> None:
    write_record(file, FORMAT, {"trees": {name: asdict(owner) for name, owner in owners.items()}})
