"""The parts of the Debian package. `packaging/check` tries the whole, in a new system."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from contextlib import contextmanager
from importlib.metadata import distribution

import pytest

from tests.support.environment import ROOT, require

PACKAGING = ROOT / "packaging"


def test_every_command_has_a_man_page_with_its_options(product):
    require(shutil.which("man"), "man")
    subprocess.run([sys.executable, "-B", PACKAGING / "man_pages.py", product.home], check=True)
    commands = re.findall(r"(?m)^  ([a-z]+)  ", product.run("--help").stdout.decode())
    expected = {"fsmount.1", "fsmount-arv-mount.1", "mount.fsmount.8", "fsmount-keep-serve.1"}
    assert "unmount" in commands
    assert set(os.listdir(product.home)) >= expected | {f"fsmount-{name}.1" for name in commands}
    for command in ("mount", "serve"):
        words = ["man", "--warnings", "--local-file", product.home / f"fsmount-{command}.1"]
        shown = subprocess.run(words, env=product.environment, capture_output=True, text=True)
        flags = re.findall(r"(?m)^  (--[a-z-]+)", product.run(command, "--help").stdout.decode())
        assert len(flags) > 5
        assert (shown.stderr, [flag for flag in flags if flag not in shown.stdout]) == ("", [])


def test_the_copyright_file_has_each_licence_in_full():
    copyright_text = runpy.run_path(str(PACKAGING / "licences.py"))["copyright_text"]
    text = copyright_text(map(distribution, ["pyfuse3", "grpcio", "zlib-ng"]))
    for licence in ("GENERAL PUBLIC LICENSE", "Apache License", "PYTHON SOFTWARE FOUNDATION"):
        assert licence in text


class System:
    """A root for the real dpkg, and packages of our scripts around a stand-in for the program."""

    def __init__(self, folder):
        self._folder = folder
        self.home = folder / "root/usr/lib/fsmount"
        (folder / "root/var/lib/dpkg").mkdir(parents=True)

    def dpkg(self, *words):
        options = ["--force-script-chrootless", "--force-not-root", "--force-bad-path"]
        options += [f"--root={self._folder}/root", "--log=/dev/null"]
        subprocess.run(["dpkg", *options, *words], check=True)

    def install(self, version):
        tree = self._folder / version
        unpacked = tree / "usr/lib/fsmount/unpacked"
        unpacked.mkdir(parents=True, exist_ok=True)
        (unpacked / "module").write_text(version)
        values = {"VERSION": version, "BUILD": version, "ARCHITECTURE": "all", "MAINTAINER": "a"}
        values |= {"PYTHON": "python3", "LIBRARIES": "libc6"}
        runpy.run_path(str(PACKAGING / "deb.py"))["add_control_files"](tree, values)
        subprocess.run(["dpkg-deb", "--build", tree, f"{tree}.deb"], check=True)
        self.dpkg("--force-depends", "--install", f"{tree}.deb")

    def builds(self):
        return {path.name: (path / "module").read_text() for path in self.home.glob("[0-9]*")}

    @contextmanager
    def running(self, version):
        script = f"import sys; sys.prefix = sys.argv[1]; {(PACKAGING / 'in_use.py').read_text()}"
        words = [sys.executable, "-c", f"{script}\nprint(flush=True); sys.stdin.read()"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([*words, self.home / version], **pipes) as process:
            process.stdout.readline()
            yield


@pytest.fixture
def system(tmp_path, monkeypatch):
    require(shutil.which("dpkg"), "dpkg")
    monkeypatch.syspath_prepend(PACKAGING)
    return System(tmp_path)


def test_an_upgrade_keeps_a_build_for_as_long_as_it_runs(system):
    system.install("1")
    with system.running("1"):
        for version in ("1", "2", "3"):
            system.install(version)
            assert (system.home / "current/module").read_text() == version
        assert system.builds() == {"1": "1", "3": "3"}
    system.install("2")
    assert system.builds() == {"2": "2"}


def test_removal_leaves_only_what_runs_and_what_users_made(system, tmp_path):
    system.install("1")
    wants = tmp_path / "root/etc/systemd/system/multi-user.target.wants"
    config = tmp_path / "root/etc/fsmount/config.toml"
    for folder in (wants, config.parent):
        folder.mkdir(parents=True)
    (wants / "fsmount@a.service").symlink_to(system.home / "unpacked/module")
    config.write_text("mine")
    with system.running("1"):
        system.dpkg("--remove", "fsmount")
        assert (os.listdir(system.home), system.builds()) == (["1"], {"1": "1"})
    system.dpkg("--purge", "fsmount")
    assert (system.home.exists(), os.listdir(wants), config.read_text()) == (False, [], "mine")
