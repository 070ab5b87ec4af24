"""Settings act in real mounts of each kind, and in the children of a config."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.support.environment import wait_until
from tests.support.model import File
from tests.support.product import Mounted

TREE = {b"run": File(b"#!/bin/sh\n", executable=True)}


def adopted(product, path):
    wait_until(lambda: not product.run("status", path, check=False).returncode, "its daemon")
    return product.adopt(Mounted(product, path.resolve()))


@pytest.fixture
def socket(product):
    return Path(product.environment["XDG_RUNTIME_DIR"], "bazel")


@pytest.fixture
def config(product, repository, url, socket):
    repository.commit(TREE)
    (path := product.home / "config.toml").write_text(
        f'sources.app = {{ source = "{url}", clone = true }}\n'
        f'sources.out = {{ source = "outputs:", output_service = "unix:{socket}" }}\n'
    )
    return path


def test_noexec_acts_under_any_overlay(product, repository, url, kind_options):
    repository.commit(TREE)
    program = product.mount(url, "--noexec", *kind_options) / "run"
    program.stat()  # Python 3.13 keeps the server's threads waiting while it starts a program.
    with pytest.raises(PermissionError):
        subprocess.run(program)


def test_children_get_the_options_and_the_remote_of_the_command_line(product, config, server):
    mounted = product.mount("--config", config, "--remote", server.remote, "--noexec")
    app, out = adopted(product, mounted / "app"), adopted(product, mounted / "out")
    with pytest.raises(PermissionError):
        subprocess.run(app / "run")
    assert os.statvfs(out.path).f_flag & os.ST_NOEXEC
    assert out.status()["remote"] == server.remote

    config.write_text("timeout = 9\n" + config.read_text().replace("true", 'true, profile = "p"'))
    assert b"to apply timeout" in product.run("reload", mounted.path).stderr
    assert (app.status()["pid"], out.status()["pid"]) == (app.pid, out.pid)
    product.run("remove", mounted.path, "app")
    assert "needs a remote" in product.mount_fails("--config", config)


def test_the_commands_that_a_daemon_of_the_last_release_runs(product, config, server, socket):
    options = f"--cache-dir={product.cache}", "--timeout=60.000000", "--max-inodes=340000"
    product.run("clone", f"--config={config}", *options, "--", "app")
    [app] = product.home.glob(".local/share/fsmount/trees/app-*")
    assert os.path.exists(adopted(product, app) / "run")

    own = f'writable = "{product.home}/kept"\noutput_service = "unix:{socket}"\n'
    text = f'[sources.outputs]\nsource = "outputs:"\nremote = "{server.remote}"\n{own}'
    words = "outputs", "mount", *options, "--allow-other", "--", product.home / "out"
    with product.popen(*words, stdin=subprocess.PIPE) as command:
        command.communicate(text.encode())
    assert adopted(product, product.home / "out").status()["writable"] == f"{product.home}/kept"


def test_edits_may_not_be_kept_in_the_cache(product, server, socket):
    (product.home / "source").mkdir()
    (product.home / "link").symlink_to(product.cache)
    outputs = "outputs:", "--remote", server.remote, "--output-service", f"unix:{socket}"
    for words in (["source"], ["source", "--overlay", "daemon"], outputs):
        said = product.mount_fails(*words, "--writable", "link/edits")
        assert "deleting the cache would delete" in said
    assert not (product.cache / "edits").exists()
