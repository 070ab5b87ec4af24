"""The units' own command lines, run as systemd would run them, and what `install` says of them."""

import os
import shlex
import signal
import subprocess
from contextlib import contextmanager

import pytest

from tests.support import model
from tests.support.environment import FSMOUNT, require, wait_until
from tests.support.model import File
from tests.support.product import Mounted, mounts_below

UNIT = ".config/systemd/user/fsmount.service"


def command_lines(product, key, pid=0):
    values = {"%h": product.home, "%E": product.home / ".config", "$MAINPID": pid}
    for line in (product.home / UNIT).read_text().splitlines():
        if line.startswith(f"{key}="):
            text = line.partition("=")[2].removeprefix("-")
            for name, value in values.items():
                text = text.replace(name, str(value))
            yield shlex.split(text)


@contextmanager
def started(product):
    for words in command_lines(product, "ExecStartPre"):
        subprocess.run(words, check=True)
    [words] = command_lines(product, "ExecStart")
    with subprocess.Popen(words, env=product.environment) as daemon:
        try:
            wait_until(lambda: product.run("status", words[-1], check=False).returncode == 0, "it")
            yield Mounted(product, product.home / words[-1])
        finally:
            daemon.terminate()


@pytest.fixture
def source(product):
    return model.write({b"a": File(b"content\n")}, product.home / "source")


def test_a_new_user_starts_with_an_empty_config_and_hides_no_checkout(product, source):
    checkout = model.write({b"README.md": File(b"")}, product.home / "fsmount")
    assert b" on ~/mnt/fsmount." in product.run("install", "--user").stdout
    with started(product) as mounted:
        assert (mounted.path, os.listdir(mounted.path)) == (product.home / "mnt/fsmount", [])
        product.run("add", mounted.path, "first", source)
        assert os.listdir(checkout) == ["README.md"]
    with started(product) as mounted:
        assert (mounted / "first/a").read_text() == "content\n"


@pytest.mark.parametrize(("files", "expected"), [([], "fsmount"), (["dev"], "mnt/fsmount")])
def test_a_released_unit_keeps_its_mount_point_unless_that_hides_files(product, files, expected):
    product.run("install", "--user")
    unit = product.home / UNIT
    unit.write_text(unit.read_text().replace("%h/mnt/fsmount", "%h/fsmount"))
    model.write({name.encode(): File(b"") for name in files}, product.home / "fsmount")
    assert f" on ~/{expected}.".encode() in product.run("install", "--user").stdout
    [words] = command_lines(product, "ExecStart")
    assert words[-1] == str(product.home / expected)


def test_reloading_fails_if_the_config_is_refused(product, source):
    product.run("install", "--user")
    config = product.home / ".config/fsmount/config.toml"
    with started(product) as mounted:
        [reload] = command_lines(product, "ExecReload", mounted.pid)
        config.write_text(f'[sources]\nfirst = "{source}"\n')
        subprocess.run(reload, env=product.environment, check=True)
        assert os.listdir(mounted.path) == ["first"]
        for text, cause in [("[sources]\nfirst =\n", "line 2"), ("colour = 1\n", "colour")]:
            config.write_text(text)
            done = subprocess.run(reload, env=product.environment, capture_output=True, text=True)
            assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
        config.unlink()
        assert "config.toml" in product.fails("reload", mounted.path)
        assert (mounted / "first/a").read_text() == "content\n"


def test_reloading_what_has_no_config(product, source):
    assert "not mounted from a config" in product.fails("reload", product.mount(source).path)
    assert "not a daemon of yours" in product.fails("reload", "--pid", os.getpid())
    assert "MOUNTPOINT or --pid" in product.fails("reload", status=2)


def test_install_warns_of_a_program_that_the_servers_cannot_reach(product):
    """The tests' own folder is closed to other users, as root's home is."""
    environment = product.home / "environment"
    environment.symlink_to(FSMOUNT.parent.parent)
    words = [environment / "bin/python", "-P", "-m", "fsmount", "install", "--root", "root"]
    for scope, is_warned in [("--system", True), ("--user", False)]:
        done = subprocess.run(
            [*words, scope], cwd=product.home, env=product.environment, capture_output=True
        )
        assert done.returncode == 0
        assert (b"fsmount-serve and fsmount-keep will not start" in done.stderr) == is_warned


@pytest.mark.parametrize("options", ["", ",writable=edits,overlay=daemon"])
def test_a_dead_automount_is_cleared_for_the_next_access(product, source, options):
    require(os.access("/dev/fuse", os.R_OK | os.W_OK), "FUSE")
    path = product.new_mount_point()
    helper = [
        FSMOUNT.with_name("mount.fsmount"),
        source,
        path,
        "-o",
        "x-systemd.automount" + options,
    ]
    for _ in range(2):
        subprocess.run(helper, cwd=product.home, env=product.environment, check=True)
        mounted = product.adopt(Mounted(product, path))
        assert (path / "a").read_text() == "content\n"
        mounted.send(signal.SIGKILL)
        wait_until(lambda: not mounts_below(product.home), "the dead mount to be cleared")
