"""The trees that are measured, unpacked once from Debian's linux-source-6.1."""

import shutil
import subprocess
from pathlib import Path

from tests.support.environment import ROOT
from tests.support.model import MIB, noise

TARBALL = Path("/usr/src/linux-source-6.1.tar.xz")
ONE_FILE = "kernel/sched/core.c"

_HOME = ROOT / ".peers/data"
_PARTS = ("include", "fs", "kernel", "Documentation")


def kept(name: str, make) -> Path:
    """The path `name`, which `make` has filled in this run or an earlier one."""
    path = _HOME / name
    if not path.exists():
        draft = _HOME / f"{name}.new"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        make(draft)
        draft.rename(path)
    return path


def linux() -> Path:
    """All 78,597 files."""
    unpack = ["tar", "--extract", "--file", TARBALL, "--strip-components=1"]
    return kept("linux", lambda path: subprocess.run(unpack, cwd=path, check=True))


def corpus() -> Path:
    """17,420 files in 133 MB."""

    def copy(path: Path) -> None:
        subprocess.run(["cp", "--archive", *_PARTS, path], cwd=linux(), check=True)

    return kept("corpus", copy)


def large() -> Path:
    """One file of 1 GiB."""

    def write(folder: Path) -> None:
        with open(folder / "large", "wb") as file:
            file.writelines(noise(MIB, number) for number in range(1024))

    return kept("large", write)


def size_of(tree: Path) -> int:
    return sum(path.lstat().st_size for path in tree.rglob("*") if path.is_file())
