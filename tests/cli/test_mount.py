"""Starting, inspecting and stopping mounts."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import model
from tests.support.environment import is_running, require, wait_until
from tests.support.model import MIB, File, noise
from tests.support.product import assert_unreadable, mounts_below

TREE = {b"a": File(b"first"), b"d": {b"b": File(b"second")}}


@pytest.fixture
def source(product):
    return model.write(TREE, product.home / "source")


def test_status_and_unmount_at_an_awkward_path(product, source):
    path = product.home / "a b,c\n\x1b[31m-\\"
    path.mkdir()
    mounted = product.mount(source, at=path)
    listed = json.loads(product.run("status", "--json").stdout)
    assert [each["pid"] for each in listed if each["mountpoint"] == str(path)] == [mounted.pid]
    text = product.run("status", path).stdout.decode()
    assert f"pid {mounted.pid}, open-less" in text
    assert "\x1b" not in text
    assert "already mounted" in product.fails("mount", source, path)
    with open(mounted / "a"):
        said = product.fails("unmount", path)
    assert "is in use by " in said
    assert f"(pid {os.getpid()})" in said
    mounted.unmount()
    assert mounts_below(product.home) == []
    assert not is_running(mounted.pid)
    for command in ("unmount", "status"):
        assert "not an fsmount mount" in product.fails(command, path)


def test_unmount_says_why_a_daemon_outlives_it(product, source):
    require(os.geteuid() == 0, "root")
    mounted, copy = product.mount(source), product.new_mount_point()
    subprocess.run(["mount", "--bind", mounted.path, copy], check=True)
    impatient = (
        "from fsmount.mounts import stopping; stopping._EXIT_SECONDS = 0; import runpy; "
        "runpy.run_module('fsmount', run_name='__main__')"
    )
    command = [sys.executable, "-c", impatient, "unmount", mounted.path]
    done = subprocess.run(command, env=product.environment, capture_output=True, check=True)
    assert b"still runs; a bind mount" in done.stderr
    assert (copy / "a").read_bytes() == b"first"
    subprocess.run(["umount", copy], check=True)
    wait_until(lambda: not is_running(mounted.pid), "the daemon to end")


def test_a_dead_mount_is_reported_and_can_be_unmounted(product, source):
    mounted = product.mount(source)
    mounted.send(signal.SIGKILL)
    assert b"its daemon has gone" in product.run("status", mounted.path, check=False).stdout
    mounted.unmount()
    assert mounts_below(product.home) == []


def test_sigterm_during_a_stalled_read_unmounts_and_exits_cleanly(product, server):
    path = product.new_mount_point()
    arguments = ("mount", *server.publish(TREE), path, "--foreground")
    with product.popen(*arguments, stderr=subprocess.PIPE) as daemon, ThreadPoolExecutor(1) as pool:
        try:
            assert b"mounted urn:test:tree" in daemon.stderr.readline()
            server.stalled = {"BatchReadBlobs"}
            reader = pool.submit((path / "a").read_bytes)
            wait_until(lambda: server.active, "the read to start")
        finally:
            daemon.terminate()
        assert (daemon.wait(30), daemon.stderr.read()) == (0, b"")
        assert isinstance(reader.exception(), OSError)
    assert mounts_below(product.home) == []


def test_interrupting_start_up_leaves_nothing(product, server):
    server.stalled = {"FetchDirectory"}
    arguments = ("mount", *server.publish(TREE), product.new_mount_point())
    with product.popen(*arguments, stderr=subprocess.PIPE) as command:
        wait_until(lambda: server.requests["FetchDirectory"], "the fetch to start")
        command.terminate()
        assert command.stderr.read() == b"fsmount: interrupted before the mount was ready\n"
    assert (command.returncode, mounts_below(product.home)) == (1, [])


def test_exec_runs_a_command_and_unmounts(product, source):
    path = product.new_mount_point()
    script = 'cat "$0/a"; exit 7'
    done = product.run("mount", source, path, "--exec", "sh", "-c", script, path, check=False)
    assert (done.returncode, done.stdout) == (7, b"first")
    assert "cannot run absent" in product.fails("mount", source, path, "--exec", "absent")
    assert mounts_below(product.home) == []


def test_a_snapshot_holds_still_and_leaves_out_the_cache_and_special_files(product, source):
    os.mkfifo(source / "pipe")
    mounted = product.mount("./source", "--cache-dir", source / "cache")
    (source / "a").write_bytes(b"other")
    (source / "d/b").unlink()
    assert model.differences(mounted.path, TREE) == []


def test_a_snapshot_larger_than_the_cache_reads_its_files_again_even_beneath_the_mount(product):
    tree = {b"%d" % n: File(noise(MIB * 3 // 2, n)) for n in range(90)}
    source = model.write(tree, product.home / "source")
    (source / "changed").write_bytes(b"before")
    with open(source / "changed", "r+b") as beneath:
        mounted = product.mount(source, "--cache-size", "16M", at=source)
        beneath.write(b"after!")
    assert all((mounted / name).read_bytes() == file.data for name, file in tree.items())
    assert_unreadable(mounted / "changed")


def test_bad_mount_points_sources_and_caches_are_named(product, source):
    assert "does not exist; create it" in product.fails("mount", source, "absent")
    assert "is not a directory" in product.fails("mount", source, source / "a")
    assert "No such file or directory" in product.mount_fails("./absent")
    assert "needs --remote" in product.mount_fails("cas:00/1")
    assert "as the cache" in product.mount_fails(source, "--cache-dir", source / "a")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--cache-size", "lots"], "not a size"),
        (["--cache-size", "1M"], "between 16M"),
        (["--timeout", "0"], "above 0"),
        (["--timeout", "nan"], "not a duration"),
        (["--remote", "http://host"], "not a server address"),
        (["-q", "novalue"], "NAME=VALUE"),
        (["-q", "a=1", "-q", "a=2"], "given twice"),
        (["--header", "a=b"], "--header needs --remote"),
        (["--no-such-option"], "No such option"),
    ],
)
def test_wrong_usage(product, options, cause):
    assert cause in product.mount_fails("source", *options, status=2)


def test_doctor_passes_and_notices_the_fallback(product):
    def findings(**options):
        return product.run("doctor", check=False, **options).stdout.decode().splitlines()

    # The last check sees other tests' mounts, some of which are dead on purpose.
    assert [line[:2] for line in findings()[:4]] == ["ok"] * 4
    assert findings(env={"FSMOUNT_NO_SHIM": "1"})[3].startswith("FAIL  trial mount, open-less: ")


def test_doctor_names_a_mistake_in_the_config(product):
    path = product.home / ".config/fsmount/config.toml"
    path.parent.mkdir(parents=True)
    path.write_text("[oops\n")
    assert (
        f"FAIL  config {path}: {path}, line 1" in product.run("doctor", check=False).stdout.decode()
    )
