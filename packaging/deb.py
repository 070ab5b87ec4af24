"""`deb.py WHEEL CONSTRAINTS FOLDER` builds the Debian package. `./dev package` runs it.

The package holds a virtual environment of the distribution's Python, in /usr/lib/fsmount/unpacked.
Nothing runs from there, as dpkg replaces it under running daemons, which import modules and start
scripts long after they began. So postinst links its files into a folder for that build alone.
"""

import gzip
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from importlib.metadata import Distribution, distributions
from pathlib import Path

from licences import copyright_text

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parent
HOME = Path("usr/lib/fsmount")
PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
PACKAGES = Path("lib", PYTHON, "site-packages")

_SCRIPT = """\
#!{python} -I
import sys
from {module} import {function}
sys.exit({function}())
"""
_COMPLETIONS = {
    "bash": "bash-completion/completions/fsmount",
    "zsh": "zsh/vendor-completions/_fsmount",
    "fish": "fish/vendor_completions.d/fsmount.fish",
}


def output_of(*command: str | Path, cwd: Path | None = None) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, cwd=cwd).stdout


def write(path: Path, content: str | bytes, mode: int = 0o644) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    path.chmod(mode)


def files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file() and not path.is_symlink())


def install_environment(folder: Path, wheel: Path, constraints: Path) -> None:
    venv.create(folder, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", str(folder / "bin/python"), "install"]
    output_of(*pip, "--disable-pip-version-check", "--no-compile", "-c", constraints, wheel)
    # Whatever names the folder of the build goes.
    shutil.rmtree(folder / "bin")
    write(folder / "pyvenv.cfg", "home = /usr/bin\ninclude-system-site-packages = false\n")
    (folder / "bin").mkdir()
    (folder / "bin/python").symlink_to(f"/usr/bin/{PYTHON}")
    packages = folder / PACKAGES
    for name in ("RECORD", "direct_url.json"):
        for path in packages.glob(f"*.dist-info/{name}"):
            path.unlink()
    compiled_here = ("cas", "fsmount", "pyfuse3")
    output_of("strip", *(path for top in compiled_here for path in (packages / top).rglob("*.so")))
    shutil.copy(HERE / "in_use.py", packages / "_fsmount_in_use.py")
    write(packages / "fsmount.pth", "import _fsmount_in_use\n")


def fingerprint(folder: Path) -> str:
    hasher = hashlib.sha256()
    for path in files_in(folder):
        hasher.update(os.fsencode(path.relative_to(folder)) + b"\0" + path.read_bytes())
    return hasher.hexdigest()[:12]


def compile_bytecode(folder: Path, build: Path) -> None:
    """Users cannot write it there. It is unchecked, as a file's time may not survive copying."""
    options = ["-q", "-j0", "--invalidation-mode=unchecked-hash", f"-s{folder}", f"-p{build}"]
    output_of(sys.executable, "-m", "compileall", *options, folder / PACKAGES)


def add_commands(root: Path, project: Distribution, build: Path) -> None:
    for entry in project.entry_points.select(group="console_scripts"):
        text = _SCRIPT.format(python=build / "bin/python", module=entry.module, function=entry.attr)
        write(root / HOME / "unpacked/bin" / entry.name, text, 0o755)
        folder = root / ("usr/sbin" if entry.name.startswith("mount.") else "usr/bin")
        folder.mkdir(exist_ok=True)
        (folder / entry.name).symlink_to(f"../lib/fsmount/current/bin/{entry.name}")


def add_units(root: Path) -> None:
    for unit in (CHECKOUT / "systemd").glob("*/*"):
        text = unit.read_text().replace("/usr/bin/env fsmount", "/usr/bin/fsmount")
        write(root / "usr/lib/systemd" / unit.parent.name / unit.name, text)


def add_documents(root: Path, scratch: Path, bundled: list[Distribution]) -> None:
    python, share = root / HOME / "unpacked/bin/python", root / "usr/share"
    for shell, name in _COMPLETIONS.items():
        write(share / name, output_of(python, "-IB", "-m", "fsmount", "completion", shell))
    output_of(python, "-IB", HERE / "man_pages.py", scratch / "man")
    for page in (scratch / "man").iterdir():
        packed = gzip.compress(page.read_bytes(), mtime=0)
        write(share / f"man/man{page.suffix[1:]}/{page.name}.gz", packed)
    for page in (CHECKOUT / "README.md", *(CHECKOUT / "docs").iterdir()):
        write(share / "doc/fsmount" / page.relative_to(CHECKOUT), page.read_bytes())
    write(share / "doc/fsmount/copyright", copyright_text(bundled))


def libraries_needed(root: Path, scratch: Path) -> str:
    write(scratch / "debian/control", "")  # It only runs in what looks like a source package.
    objects = [path for path in files_in(root / HOME) if ".so" in path.suffixes]
    own = {f"-l{path.parent}" for path in objects if path.parent.suffix == ".libs"}
    said = output_of("dpkg-shlibdeps", "-O", "--warnings=0", *own, *objects, cwd=scratch)
    return said.strip().removeprefix("shlibs:Depends=")


def add_control_files(root: Path, values: dict[str, str]) -> None:
    files = files_in(root)
    values = values | {
        "SIZE": str(sum(path.stat().st_size // 1024 + 1 for path in files)),
        "REMOVE_UNUSED_BUILDS": (HERE / "remove_unused_builds.sh").read_text().strip(),
    }
    sums = (f"{hashlib.md5(p.read_bytes()).hexdigest()}  {p.relative_to(root)}\n" for p in files)
    write(root / "DEBIAN/md5sums", "".join(sums))
    for name in ("control", "postinst", "prerm", "postrm"):
        text = (HERE / name).read_text()
        for key, value in values.items():
            text = text.replace(f"@{key}@", value)
        write(root / "DEBIAN" / name, text, 0o644 if name == "control" else 0o755)


def build_package(wheel: Path, constraints: Path, folder: Path, scratch: Path) -> Path:
    root = scratch / "root"
    unpacked = root / HOME / "unpacked"
    install_environment(unpacked, wheel, constraints)
    bundled = {each.name: each for each in distributions(path=[str(unpacked / PACKAGES)])}
    project = bundled.pop("fsmount")
    build = "/" / HOME / f"{project.version}-{fingerprint(unpacked)}"
    compile_bytecode(unpacked, build)
    add_commands(root, project, build)
    add_units(root)
    add_documents(root, scratch, list(bundled.values()))
    architecture = output_of("dpkg", "--print-architecture").strip()
    name, email = os.getenv("DEBFULLNAME", "fsmount"), os.getenv("DEBEMAIL", "root@localhost")
    values = {
        "VERSION": project.version,
        "ARCHITECTURE": architecture,
        "MAINTAINER": f"{name} <{email}>",
        "PYTHON": PYTHON,
        "LIBRARIES": libraries_needed(root, scratch),
        "BUILD": build.name,
    }
    add_control_files(root, values)
    package = folder / f"fsmount_{project.version}_{architecture}.deb"
    output_of("dpkg-deb", "--root-owner-group", "-Zzstd", "-z12", "--build", root, package)
    return package


def main(wheel: Path, constraints: Path, folder: Path) -> None:
    os.umask(0o022)
    with tempfile.TemporaryDirectory(prefix="fsmount-deb-") as scratch:
        try:
            print(build_package(wheel, constraints, folder, Path(scratch)))
        except subprocess.CalledProcessError as error:
            sys.exit(f"{error.stdout}this failed: {' '.join(map(str, error.cmd[:6]))}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
