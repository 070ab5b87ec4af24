"""What programs see when the daemon of a read-only mount is killed."""

import errno
import hashlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.keeper.held import other_names, some_names, stamps, uncached
from tests.support import model
from tests.support.environment import children_of, is_running, require, wait_until
from tests.support.model import MIB, File, Link, noise
from tests.support.product import mounts_below

TREE = model.source_tree(6, 60) | {b"large": File(noise(3 * MIB)), b"link": Link(b"large")}
MANY = {b"name %04d" % n: File(b"%d" % n) for n in range(900)}

_MAPPING = """
import hashlib, mmap, os, sys
mapped = mmap.mmap(os.open("../large", os.O_RDONLY), 0, prot=mmap.PROT_READ)
print(flush=True), sys.stdin.readline()
print(hashlib.sha256(mapped).hexdigest(), os.getcwd(), len(os.listdir("d000")))
"""


@pytest.mark.parametrize("environment", [{}, {"FSMOUNT_NO_RESEND": "1"}], ids=["resend", "clone"])
def test_programs_carry_on(product, server, hold, enter, environment):
    cat = File(Path(shutil.which("cat")).read_bytes(), executable=True)
    tree = TREE | {b"many": MANY, b"cat": cat}
    mounted = product.mount(*server.publish(tree), env=environment)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    mapper = subprocess.Popen([sys.executable, "-c", _MAPPING], cwd=mounted / "part0", **pipes)
    program = subprocess.Popen(["env", mounted / "cat"], **pipes)
    mapper.stdout.readline()
    file, listing = hold(mounted / "part1/d001/f000"), enter(mounted / "many")
    names, keeper = some_names(listing), mounted.keeper
    server.publish({b"moved": File(b"")})
    for count in 1, 2:
        status = mounted.crash()
        assert (status["restarts"], status["keeper_pid"]) == (count, keeper)
    digest = hashlib.sha256(TREE[b"large"].data).hexdigest()
    assert mapper.communicate("\n")[0].split() == [digest, str(mounted / "part0"), "60"]
    assert program.communicate("echo")[0] == "echo"
    assert uncached(file) == TREE[b"part1"][b"d001"][b"f000"].data
    assert names + other_names(listing) == [b".", b"..", *MANY]
    assert model.differences(mounted.path, tree) == []
    assert (mounted.status()["errors"], children_of(mounted.pid)) == (0, [])


def test_scans_see_no_error(product, server):
    mounted = product.mount(*server.publish(TREE))
    command = ["sh", "-ec", "find . -type f | sort | xargs cat"]
    expected = b"".join(data for _, data in sorted(model.files(TREE).items()))
    scans = [subprocess.Popen(command, cwd=mounted.path, stdout=subprocess.PIPE) for _ in range(2)]
    outputs = [b""] * 2
    for _ in range(4):
        outputs = [o + scan.stdout.read(900_000) for o, scan in zip(outputs, scans, strict=True)]
        mounted.crash()
    for output, scan in zip(outputs, scans, strict=True):
        assert (output + scan.stdout.read() == expected, scan.wait()) == (True, 0)


@pytest.mark.parametrize("kind", ["reapi", "git", "directory"])
def test_refreshes_before_and_after(product, server, request, hold, enter, kind):
    def version(number):
        many = {name + b"%d" % number * (n % 3 == 0): f for n, (name, f) in enumerate(MANY.items())}
        changing = {b"file": File(b"%d" % number * 9000), b"only in %d" % number: File(b"")}
        return {b"same": {b"file": File(b"same")}, b"a": {b"b": changing}, b"many": many} | changing

    def publish(number):
        if kind == "reapi":
            return server.publish(version(number))
        shutil.rmtree(folder := product.home / "tree", ignore_errors=True)
        model.write(version(number), folder)
        if kind == "directory":
            return [folder]
        request.getfixturevalue("repository").commit(folder)
        return [request.getfixturevalue("url")]

    mounted = product.mount(*publish(1))
    product.run("prefetch", mounted.path)
    old = [hold(mounted / "file"), hold(mounted / "a/b/file")]
    listing, inner, same = enter(mounted / "many"), enter(mounted / "a/b"), stamps(mounted / "same")
    names = some_names(listing)
    publish(2)
    product.run("refresh", mounted.path)
    assert not any((mounted / each / "only in 3").exists() for each in ("", "a/b"))
    second, before = hold(mounted / "a/b/file"), stamps(mounted / "a") | stamps(mounted / "same")
    publish(3)
    mounted.crash()
    mounted.crash()
    assert [uncached(each) for each in (*old, second)] == [b"1" * 9000] * 2 + [b"2" * 9000]
    assert sorted(names + other_names(listing)) == [b".", b"..", *version(1)[b"many"]]
    assert sorted(os.listdir(bytes(mounted / "many"))) == list(version(2)[b"many"])
    assert stamps(mounted / "a") | stamps(mounted / "same") == before
    product.run("refresh", mounted.path)
    assert all((mounted / each / "only in 3").exists() for each in ("", "a/b"))
    assert model.differences(mounted.path, version(3)) == []
    assert sorted(os.listdir(inner)) == ["file", "only in 3"]
    assert os.readlink(f"/proc/self/fd/{inner}") == str(mounted / "a/b")
    assert stamps(mounted / "same") == same
    assert os.stat(mounted / "a/b/file").st_mtime_ns > os.fstat(second.fileno()).st_mtime_ns
    assert mounted.status()["errors"] == 0, mounted.log()


# The command, whose first daemon dies as it calls one method in a refresh.
_DYING = """#!{python}
import os
from fsmount.cli.main import main
from fsmount.fs.switches import Journal, Switches

def die(*_):
    os.kill(os.getpid(), 9)

{patch}
main()
"""


@pytest.mark.parametrize(
    "patch",
    [
        "Switches._carry_over = die",
        "Journal.stage = die",
        "write = Journal._write\n"
        "Journal._write = lambda j, frame: write(j, frame) or (j._past.earlier and die())",
    ],
    ids=["names taken back", "times stored", "journal written"],
)
def test_a_crash_in_the_middle_of_a_refresh(product, server, hold, enter, patch):
    old, new = ({b"d": {b"same": File(b""), b"file": File(n), n: {}}} for n in (b"old", b"new"))
    product.program = product.home / "dying"
    product.program.write_text(_DYING.format(python=sys.executable, patch=patch))
    product.program.chmod(0o755)
    mounted = product.mount(*server.publish(old))
    assert (model.differences(mounted.path, old), (mounted / "d/new").exists()) == ([], False)
    file, folder, same = hold(mounted / "d/file"), enter(mounted / "d"), os.stat(mounted / "d/same")
    server.publish(new)
    product.run("refresh", mounted.path)
    assert mounted.follow()["restarts"] == 1
    assert ((mounted / "d/new").exists(), model.differences(mounted.path, new)) == (True, [])
    assert (uncached(file), os.stat(mounted / "d/same")) == (b"old", same)
    assert os.readlink(f"/proc/self/fd/{folder}") == str(mounted / "d")
    assert os.stat(mounted / "d/file").st_mtime_ns > os.fstat(file.fileno()).st_mtime_ns


def test_pages_that_may_be_unverified_are_dropped(product, server):
    mounted = product.mount(*server.publish(TREE), "--verify", "streaming")
    (mounted / "large").read_bytes()
    mounted.restart()

    def is_read_again():
        assert (mounted / "large").read_bytes() == TREE[b"large"].data
        return mounted.status()["cache_hits"] >= 3

    wait_until(is_read_again, "the kernel to ask for the file")


def test_it_needs_no_network(product, server, hold):
    mounted = product.mount(*server.publish(TREE))
    product.run("prefetch", mounted.path)
    file = hold(mounted / "large")
    mounted.restart()  # Which also waits until the cache has it all.
    with server.down():
        mounted.crash()
        assert uncached(file) == TREE[b"large"].data
        assert model.differences(mounted.path, TREE) == []


def test_a_refresh_is_right_although_the_old_listings_are_gone(product, server, hold):
    mounted = product.mount(*server.publish(TREE), "--timeout", "1")
    assert model.differences(mounted.path, TREE) == []
    file = hold(mounted / "part0/d000/f000")
    assert not (mounted / "part0/d000/new").exists()
    tree = {b"part0": {b"d000": {b"f000": File(b"other"), b"new": File(b"new")}}}
    server.blobs.clear()
    server.publish(tree)
    shutil.rmtree(product.cache)
    mounted.crash()
    product.run("refresh", mounted.path)
    assert model.differences(mounted.path, tree) == []
    with pytest.raises(OSError, match=r"Stale file handle|Input/output error"):
        uncached(file)


def test_a_config_is_as_it_was_read(product, server, config, hold):
    first = model.write({b"file": File(b"first")}, product.home / "first")
    second = model.write({b"file": File(b"second")}, product.home / "second")
    config(f'[sources]\nchanged = "{first}"\nremoved = "{first}"\nunused = "{second}"\n')
    mounted = product.mount()
    files = [hold(mounted / name / "file") for name in ("changed", "removed")]
    config(f'[sources]\nchanged = "{second}"\nunused = "{second}"\n')
    product.run("reload", mounted.path)
    config("this is no config")
    assert mounted.crash()["sources"]["unused"]["state"] == "unused"
    assert [uncached(each) for each in files] == [b"first"] * 2
    expected = {name: {b"file": File(b"second")} for name in (b"changed", b"unused")}
    assert model.differences(mounted.path, expected) == []
    config(f'[sources]\nchanged = "{first}"\n')
    product.run("reload", mounted.path)
    assert model.differences(mounted.path, {b"changed": {b"file": File(b"first")}}) == []


def test_a_directory_that_is_mounted_over_itself(product):
    path = model.write(TREE, product.home / "tree")
    mounted = product.mount(path, at=path)
    shutil.rmtree(product.cache)
    mounted.crash()
    assert model.differences(path, TREE) == []


def test_the_tree_beneath_the_kernels_overlay(product, server, hold):
    require(os.geteuid() == 0, "root")
    mounted = product.mount(*server.publish(TREE), "--writable", "edits", "--overlay", "kernel")
    (mounted / "new").write_bytes(b"new")
    file = hold(mounted / "part0/d000/f000")
    server.publish({})
    mounted.crash()
    with open(mounted / "large", "ab") as large:
        large.write(b"more")
    assert mounted.restart() == ""
    assert file.read() == TREE[b"part0"][b"d000"][b"f000"].data
    edited = TREE | {b"new": File(b"new"), b"large": File(TREE[b"large"].data + b"more")}
    assert model.differences(mounted.path, edited) == []
    assert len(product.run("diff", mounted.path, check=False).stdout.splitlines()) == 2
    file.close()
    mounted.send(signal.SIGTERM)
    assert mounts_below(product.home) == []


def test_lookups_are_counted_across_daemons(product, server):
    mounted = product.mount(*server.publish({b"many": MANY}))
    os.listdir(mounted / "many")
    inodes = mounted.status()["inodes"]
    assert mounted.crash()["inodes"] == inodes > len(MANY)
    server.publish({})
    product.run("refresh", mounted.path)
    wait_until(lambda: mounted.status()["inodes"] == 1, "the kernel to forget them")
    assert mounted.crash()["inodes"] == 1


def test_a_request_that_kills_each_daemon_is_failed(product, server):
    mounted = product.mount(*server.publish(TREE), "--no-prefetch")
    os.stat(mounted / "large")
    server.stalled |= {"BatchReadBlobs", "Read"}
    calls = server.call_count()
    with subprocess.Popen(["cat", mounted / "large"], stderr=subprocess.PIPE) as reader:
        for _ in range(4):
            wait_until(lambda before=calls: server.call_count() > before, "the read")
            mounted.follow()
            mounted.kill_daemon()
            calls = server.call_count()
        assert os.strerror(errno.EIO).encode() in reader.communicate(timeout=60)[1]
    server.resume()
    assert "4 daemons in a row have died" in mounted.log()
    assert (mounted / "part0/d000/f000").read_bytes() == TREE[b"part0"][b"d000"][b"f000"].data


def test_without_resending_only_the_call_under_way_fails(product, server):
    mounted = product.mount(*server.publish(TREE), "--no-prefetch", env={"FSMOUNT_NO_RESEND": "1"})
    server.stalled |= {"BatchReadBlobs", "Read", "GetTree"}
    calls = server.call_count()
    with subprocess.Popen(["stat", mounted / "part0/d000/x"], stderr=subprocess.PIPE) as reader:
        wait_until(lambda: server.call_count() > calls, "the lookup")
        mounted.kill_daemon()
        server.resume()
        assert reader.wait(60) != 0
    assert model.differences(mounted.path, TREE) == []


def journals_of(pid):
    files = Path(f"/proc/{pid}/fd").iterdir()
    return [path for path in files if os.readlink(path).startswith("/memfd:journal")]


@pytest.mark.parametrize("fault", ["newer journal", "no cache"])
def test_what_cannot_be_restored_is_unmounted(product, server, hold, fault):
    mounted = product.mount(*server.publish(TREE))
    file = hold(mounted / "large")
    os.kill(mounted.pid, signal.SIGSTOP)
    if fault == "no cache":
        shutil.rmtree(product.cache)
        product.cache.touch()
    else:
        with max(journals_of(mounted.keeper), key=os.path.getsize).open("r+b") as journal:
            journal.write(b"\x7f")
    mounted.kill_daemon()
    with pytest.raises(OSError, match=r"not connected|connection abort"):
        uncached(file)
    wait_until(lambda: not is_running(mounted.keeper), "the keeper to end")
    assert mounts_below(product.home) == []
    cause = "one daemon after another" if fault == "no cache" else "journal has format 127"
    assert ("unmounting" in mounted.log(), cause in mounted.log()) == (True, True)


def test_a_killed_keeper_is_replaced(product, server):
    mounted = product.mount(*server.publish(TREE))
    mounted.crash()
    os.kill(first := mounted.keeper, signal.SIGKILL)
    wait_until(lambda: mounted.follow()["keeper_pid"] not in (first, None), "another keeper")
    assert mounted.crash()["restarts"] == 2
    assert model.differences(mounted.path, TREE) == []
