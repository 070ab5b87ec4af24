"""`fsmount restart`, and the commands and signals that scripts use."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import urllib.request
import venv
from pathlib import Path

import pytest

from tests.keeper.held import uncached
from tests.support import model
from tests.support.environment import LOOPBACK, ROOT, free_port, is_running, require, wait_until
from tests.support.model import File
from tests.support.product import Mounted, mounts_below

TREE = {b"a": File(b"first"), b"d": {b"b": File(b"second")}}


@pytest.fixture
def source(product):
    return model.write(TREE, product.home / "source")


def install(folder, version, *changes):
    """Installs a build in an environment of its own, which shares only our dependencies."""
    venv.create(folder, symlinks=True)
    [packages] = folder.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("platlib"))
    for name in "cas", "fsmount":
        shutil.copytree(ROOT / name, packages / name)
    for path, old, new in (
        ("fsmount/__init__.py", 'VERSION = "', f'VERSION = "{version}+'),
        *changes,
    ):
        text = (packages / path).read_text()
        assert old in text
        (packages / path).write_text(text.replace(old, new))
    program = folder / "bin/fsmount"
    program.write_text(f"#!{folder}/bin/python\nfrom fsmount.cli.main import main\nmain()\n")
    program.chmod(0o755)
    return program


def test_an_upgrade_under_a_running_program(product, server, tmp_path, hold):
    tree = TREE | {b"sh": File(Path(shutil.which("sh")).read_bytes(), executable=True)}
    product.program = install(tmp_path / "old", "old")
    mounted = product.mount(*server.publish(tree))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    script = "exec 3<../a; echo; read line; cat - b <&3; pwd -P"
    shell = subprocess.Popen(["env", mounted / "sh", "-c", script], cwd=mounted / "d", **pipes)
    shell.stdout.readline()
    assert mounted.status()["version"].startswith("old+")
    product.program = install(tmp_path / "new", "new")
    assert product.run("restart", mounted.path).stderr == b""
    shutil.rmtree(tmp_path / "old")
    assert mounted.follow()["version"].startswith("new+")
    assert mounted.crash()["version"].startswith("new+")
    assert shell.communicate("\n")[0] == f"firstsecond{mounted / 'd'}\n"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("fsmount/fs/handover/files.py", "FORMAT = ", "FORMAT = 100 + "), "journal has format"),
        (("fsmount/fs/operations.py", "import errno", "import absent"), "'absent'"),
        (("fsmount/daemon/attachment.py", "import select", "os._exit(7)"), "the new daemon failed"),
    ],
    ids=["another format", "broken", "broken after the trial"],
)
def test_a_build_that_cannot_start_leaves_the_old_one(
    product, source, tmp_path, hold, change, cause
):
    mounted = product.mount(source)
    file, first = hold(mounted / "a"), mounted.pid
    program, product.program = product.program, install(tmp_path / "new", "new", change)
    assert cause in product.fails("restart", mounted.path)
    product.program = program
    assert "new" not in mounted.follow()["version"]
    assert (mounted.pid == first) == ("failed" not in cause)
    assert uncached(file) == b"first"


def test_going_offline_and_back(product, server, config, enter):
    uri, _, remote = server.publish(TREE)
    sources = f'max_staleness = 1\nremote = "{remote}"\n[sources]\ntree = "{uri}"\n'
    config("offline = false\n" + sources)
    mounted = product.mount("--timeout", "7")
    product.run("prefetch", mounted.path)
    enter(mounted / "tree/d")
    config("offline = true\ntimeout = 9\n" + sources)
    assert b"fsmount restart" in product.run("reload", mounted.path).stderr
    assert mounted.restart() == ""
    calls, _ = server.call_count(), server.publish({b"a": File(b"moved")})
    assert model.differences(mounted / "tree", TREE) == []
    assert (mounted.crash()["offline"], server.call_count()) == (True, calls)
    config("timeout = 9\n" + sources)
    assert b"to apply offline, run" in product.run("reload", mounted.path).stderr
    for text, cause in ("noexec = true\n", "to change noexec"), ("colour = 1\n", "colour"):
        config(text + sources)
        assert cause in product.fails("restart", mounted.path)
    config(sources)
    mounted.restart()
    wait_until(lambda: (mounted / "tree/a").read_bytes() == b"moved", "the source to be followed")


def test_a_configs_clone_stays_mounted(product, config, repository, url):
    repository.commit(TREE)
    config(text := f'[sources]\nwork = {{ source = "{url}", clone = true }}\n')
    mounted = product.mount()
    wait_until(lambda: (mounted / "work/a").exists(), "the clone")
    clone = Mounted(product, (mounted / "work").resolve())
    mounted.crash()
    config("offline = true\n" + text)
    assert "its clones and outputs stay as they were" in mounted.restart()
    assert "cannot be restarted" in product.fails("restart", clone.path)
    assert clone.status()["pid"] == clone.pid
    mounted.unmount()
    wait_until(lambda: not mounts_below(product.home), "the clone to go with its config")


def test_what_is_refused(product, source):
    assert "MOUNTPOINT or --all" in product.fails("restart", status=2)
    assert "not an fsmount mount" in product.fails("restart", source)
    assert "only a keeper" in product.fails("resume")
    assert "recording" in product.fails("restart", product.mount(source, "--record", "job").path)


def test_the_same_command_after_a_crash_succeeds(product, source):
    mounted = product.mount(source)
    assert "already mounted" in product.fails("mount", source, mounted.path)
    mounted.kill_daemon()
    assert product.run("mount", source, mounted.path).stderr == b""
    assert model.differences(mounted.path, TREE) == []
    assert "already mounted" in product.fails("mount", source / "d", mounted.path)
    mounted.follow()
    mounted.kill_daemon()
    product.run("unmount", "--if-dead", mounted.path)
    assert mounted.follow()["restarts"] == 2
    mounted.kill_daemon()
    mounted.unmount()
    assert mounts_below(product.home) == []
    wait_until(lambda: not is_running(mounted.keeper), "the keeper to end")


def test_sigterm_unmounts_after_a_crash(product, source, hold):
    mounted = product.mount(source)
    file = hold(mounted / "a")
    mounted.crash()
    mounted.send(signal.SIGTERM)
    assert mounts_below(product.home) == []
    with pytest.raises(OSError, match=r"not connected|connection abort"):
        uncached(file)
    wait_until(lambda: not is_running(mounted.keeper), "the keeper to end")


def test_exec_unmounts_after_a_crash(product, source):
    path = product.new_mount_point()
    script = (
        'kill -9 $("$0" status "$1" | sed -n \'s/^ *daemon *pid \\([0-9]*\\).*/\\1/p\'); cat $1/a'
    )
    done = product.run("mount", source, path, "--exec", "sh", "-c", script, product.program, path)
    assert (done.stdout, done.stderr, mounts_below(product.home)) == (b"first", b"", [])


@pytest.mark.parametrize("ending", ["SIGTERM", "SIGKILL", "unmount"])
def test_the_foreground_process_lasts_as_long_as_the_mount(product, source, config, ending):
    config(f'[sources]\nfirst = "{source}"\n')
    path, address = product.new_mount_point(), f"{product.environment['XDG_RUNTIME_DIR']}/notify"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address)
        systemd.settimeout(60)
        systemd.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, True)
        product.environment["NOTIFY_SOCKET"] = address
        with product.popen("mount", "--foreground", path) as process:
            try:
                text, [(*_, sender)], *_ = systemd.recvmsg(100, 100)
                assert (text, int.from_bytes(sender[:4], sys.byteorder)) == (
                    b"READY=1",
                    process.pid,
                )
                mounted = Mounted(product, path)
                assert mounted.crash()["keeper_pid"] == process.pid
                config(f'[sources]\nsecond = "{source}"\n')
                product.run("reload", "--pid", process.pid)
                assert os.listdir(path) == ["second"]
                mounted.unmount() if ending == "unmount" else process.send_signal(
                    getattr(signal, ending)
                )
                assert process.wait(60) == (-signal.SIGKILL if ending == "SIGKILL" else 0)
            finally:
                process.terminate()
    wait_until(lambda: not is_running(mounted.pid), "the daemon to end")
    assert mounts_below(product.home) == []


def test_a_detached_mount_gives_up_its_metrics_port(product, source, hold):
    address = f"{LOOPBACK}:{free_port()}"
    first = product.mount(source, "--metrics", address)
    first.crash()
    file = hold(first / "a")
    product.run("unmount", "--lazy", first.path)
    product.mount(source, "--metrics", address, at=first.path)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}/metrics") as answer:
        assert b"fsmount_inodes" in answer.read()
    first.kill_daemon()
    assert uncached(file) == b"first"
    file.close()
    wait_until(lambda: not is_running(first.keeper), "the detached mount to end")


def test_all_restarts_every_mount_that_can_be(product, source):
    """In a namespace without other mounts, which `--all` would restart too."""
    require(os.geteuid() == 0, "root")
    script = """
        awk '$3 == "fuse.fsmount" { print $2 }' /proc/mounts | xargs -r umount -lcq || :
        if grep -q ' fuse.fsmount ' /proc/mounts; then exit 1; fi
        mkdir one two three; trap 'umount -l one two three' EXIT
        $0 mount source one; $0 mount source two
        $0 mount source three --writable edits --overlay daemon
        $0 restart --all; $0 status | grep -c '^ *restarts'
    """
    command = [
        "unshare",
        "--mount",
        "--propagation",
        "private",
        "sh",
        "-ec",
        script,
        product.program,
    ]
    done = subprocess.run(command, cwd=product.home, env=product.environment, capture_output=True)
    assert (done.returncode, done.stdout) == (0, b"2\n"), done.stderr
    assert b"three: a clone, Bazel's outputs and the daemon's overlay cannot" in done.stderr
