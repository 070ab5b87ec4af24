"""The trees that are measured, unpacked once from Debian's packages."""

import getpass
import os
import shutil
import subprocess
import sys
import tempfile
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


def source_package(name: str) -> Path:
    """Returns the upstream tree of a source package, from the mirror that apt is set up for."""

    def unpack(folder: Path) -> None:
        describe = ["apt-get", "indextargets", "--format", "deb-src $(REPO_URI) $(RELEASE) main"]
        mirrors = subprocess.check_output([*describe, "Label: Debian"], text=True).splitlines()
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "sources.list").write_text(mirrors[0] + "\n")
            Path(scratch, "lists/partial").mkdir(parents=True)
            settings = {
                "Dir::Etc::SourceList": f"{scratch}/sources.list",
                "Dir::Etc::SourceParts": os.devnull,
                "Dir::State::Lists": f"{scratch}/lists",
                "Dir::Cache": scratch,
                "APT::Sandbox::User": getpass.getuser(),
            }
            apt = ["apt-get", "-qq", *(f"-o{key}={value}" for key, value in settings.items())]
            for command in (["update"], ["source", "--download-only", name]):
                subprocess.run([*apt, *command], cwd=scratch, check=True, stdout=sys.stderr)
            [archive] = Path(scratch).glob("*.orig.tar.?z")
            subprocess.run(["tar", "-xf", archive, "--strip-components=1"], cwd=folder, check=True)

    return kept(name + "-source", unpack)


def large() -> Path:
    """One file of 1 GiB."""

    def write(folder: Path) -> None:
        with open(folder / "large", "wb") as file:
            file.writelines(noise(MIB, number) for number in range(1024))

    return kept("large", write)


def size_of(tree: Path) -> int:
    return sum(path.lstat().st_size for path in tree.rglob("*") if path.is_file())
