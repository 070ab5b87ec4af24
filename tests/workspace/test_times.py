"""After a move, what changed is newer than what was built, and the rest is as it was."""

import ctypes
import mmap
import os
import shutil
import signal
import sqlite3
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.sources.buildpacks.images import digest_of, write_config
from tests.support import model
from tests.support.environment import require, wait_until
from tests.support.fake_keep import UUID
from tests.support.git import COMMIT_TIME, Repository
from tests.support.model import File, noise
from tests.support.product import assert_unreadable
from tests.workspace.moving_sources import SOURCES, Keep, commit_earlier

KEPT = noise(50_000)
CHANGING = {b"", b"f", b"a", b"a/f", b"a/b", b"a/b/f"}


def version(number):
    changing, same = File(b"version %d" % number, True), File(KEPT, True)
    deep = {b"f": changing, b"kept": same, b"same": {b"deeper": {b"kept": same}}}
    return {
        b"f": changing,
        b"kept": same,
        b"a": {b"f": changing, b"b": deep, b"only%d" % number: {b"new": same}},
        b"same": {b"kept": same},
    }


def marks(root):
    """Less the top's ctime, which is that of the mount or the move."""
    paths = [b"", *(path for path, _ in model.walk(model.read_entry(root)))]
    found = {path: os.lstat(root / os.fsdecode(path)) for path in paths}
    return {p: (s.st_ino, s.st_mtime_ns, p and s.st_ctime_ns) for p, s in found.items()}


def check_move(root, before, number, built_ns):
    after = marks(root)
    assert model.differences(root, version(number)) == []
    changed = CHANGING | (set(after) - set(before))
    assert {path for path in after if after[path] != before.get(path)} == changed
    assert {path for path in after if after[path][1] > built_ns} == changed
    assert all(mtime_ns <= time.time_ns() for _, mtime_ns, _ in after.values())
    return after


def has_pages(path):
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE) as mapped:
        start, resident = ctypes.c_char.from_buffer(mapped), ctypes.create_string_buffer(1)
        assert ctypes.CDLL(None).mincore(ctypes.byref(start), ctypes.c_size_t(1), resident) == 0
        del start
        return bool(resident.raw[0] & 1)


def shell(descriptor, script):
    command = ["sh", "-c", script]
    return subprocess.check_output(command, cwd=f"/proc/{os.getpid()}/fd/{descriptor}")


@pytest.fixture
def stand_in(request):
    def open_directory(path):
        descriptor = os.open(path, os.O_RDONLY)
        request.addfinalizer(lambda: os.close(descriptor))
        return descriptor

    return open_directory


@pytest.mark.parametrize("source", SOURCES)
def test_there_and_back_and_across_mounts(product, source, tmp_path, stack):
    (tmp_path / "origin").mkdir()
    publish = source(tmp_path / "origin", stack)
    published = publish(version(1))
    mounted = product.mount(*published.arguments, env=published.environment)
    seen = marks(mounted.path)
    assert max(mtime_ns for _, mtime_ns, _ in seen.values()) <= COMMIT_TIME * 10**9
    deep = os.open(mounted / "a/b/same/deeper", os.O_RDONLY)
    try:
        for number in (2, 1):
            built_ns = time.time_ns()
            publish(version(number))
            product.run("refresh", mounted.path)
            said = shell(deep, "/bin/pwd -P; cat ../../f")
            assert said == b"%b/a/b/same/deeper\nversion %d" % (bytes(mounted.path), number)
            assert all(has_pages(mounted / path) for path in ("kept", "a/b/kept", "same/kept"))
            seen = check_move(mounted.path, seen, number, built_ns)
    finally:
        os.close(deep)

    mounted.send(signal.SIGKILL)
    mounted = product.mount(*published.arguments, at=mounted.path, env=published.environment)
    assert marks(mounted.path) == seen
    mounted.unmount()
    built_ns = time.time_ns()
    product.run("cache", "prune")
    publish(version(3))
    product.mount(*published.arguments, at=mounted.path, env=published.environment)
    check_move(mounted.path, seen, 3, built_ns)


def test_what_nobody_looked_at_is_dated_when_somebody_does(product, server):
    mounted = product.mount(*server.publish(version(1)))
    wait_until(lambda: len(server.served) == 3, "the root, and the two listings below it")
    built_ns = time.time_ns()
    for number in (2, 3):
        server.publish(version(number))
        product.run("refresh", mounted.path)
    assert len(server.served) == 3 + 2, "only the new roots"
    newer = {path for path, mark in marks(mounted.path).items() if mark[1] > built_ns}
    assert newer == CHANGING | {b"a/only3", b"a/only3/new"}


def test_without_the_old_tree_what_was_never_seen_looks_changed(product, server):
    mounted = product.mount(*server.publish(version(1)))
    built_ns = time.time_ns()
    server.blobs.clear()
    server.publish(version(2))
    product.run("refresh", mounted.path)
    newer = {path for path, mark in marks(mounted.path).items() if mark[1] > built_ns}
    assert newer >= CHANGING
    assert not newer & {b"kept", b"same", b"same/kept"}


def test_a_directory_that_comes_back_is_new(product, server, stand_in):
    mounted = product.mount(*server.publish(version(1)))
    marks(mounted.path)
    old = stand_in(mounted / "a/b")
    server.publish({b"a": {b"b": File(b"")}})
    product.run("refresh", mounted.path)
    assert model.differences(mounted.path, {b"a": {b"b": File(b"")}}) == []
    assert shell(old, "cat f") == b"version 1"
    built_ns = time.time_ns()
    server.publish(version(1))
    product.run("refresh", mounted.path)
    assert all(mark[1] > built_ns for mark in marks(mounted.path).values())


@pytest.mark.parametrize("is_writable", [False, True])
def test_make_follows_the_ref_of_each_mount(product, repository, url, is_writable):
    require(shutil.which("make"), "make")
    commits = [commit_earlier(repository, version(number)) for number in (1, 2)]
    (product.home / "Makefile").write_text(
        "all: $(OUT)/changing $(OUT)/kept\n"
        "$(OUT)/changing: $(IN)/a/b/f\n\t@cp $< $@; echo changing\n"
        "$(OUT)/kept: $(IN)/a/b/kept\n\t@cp $< $@; echo kept\n"
    )
    options = ("--writable", product.home / "edits") if is_writable else ()
    point = None
    for number, expected in ((1, "changing kept"), (2, "changing"), (2, ""), (1, "changing")):
        mounted = product.mount(url, "--ref", commits[number - 1], *options, at=point)
        point, out = (None, mounted.path) if is_writable else (mounted.path, product.home)
        make = ["make", "-s", f"IN={mounted.path}", f"OUT={out}/out"]
        (out / "out").mkdir(exist_ok=True)
        said = subprocess.check_output(make, cwd=product.home, text=True)
        assert (said.split(), (out / "out/changing").read_bytes()) == (
            expected.split(),
            b"version %d" % number,
        )
        mounted.unmount()


def test_a_mount_point_carries_on_with_and_without_writable(product, server):
    mounted = product.mount(*server.publish(version(1)))
    seen = marks(mounted.path)
    for number, options in ((2, ("--writable", product.home / "edits")), (1, ())):
        mounted.unmount()
        built_ns = time.time_ns()
        mounted = product.mount(*server.publish(version(number)), *options, at=mounted.path)
        assert os.stat(mounted / "a/b/f").st_mtime_ns > built_ns
        assert os.stat(mounted / "a/b/kept").st_mtime_ns == seen[b"a/b/kept"][1]


def test_git_sees_just_what_changed(product, server, tmp_path):
    mounted = product.mount(*server.publish(version(1)))

    def git(*arguments):
        command = ["git", "--git-dir", tmp_path / "git", "--work-tree", ".", *arguments]
        return subprocess.check_output(command, cwd=mounted.path, env=product.environment).split()

    subprocess.run(["git", "init", "-q", "--bare", tmp_path / "git"], check=True)
    git("add", ".")
    server.publish(version(2))
    product.run("refresh", mounted.path)
    assert git("diff-files", "--name-only") == [b"a/b/f", b"a/f", b"a/only1/new", b"f"]


def test_a_reload_that_changes_a_ref(product, config, repository, url):
    commits = [commit_earlier(repository, version(number)) for number in (1, 2)]
    text = '[sources.app]\nsource = "{}"\nref = "{}"\n'
    config(text.format(url, commits[0]))
    mounted = product.mount()
    seen = marks(mounted / "app")
    for number in (2, 1):
        built_ns, expected = time.time_ns(), b"version %d" % number
        config(text.format(url, commits[number - 1]))
        os.kill(mounted.pid, signal.SIGHUP)
        wait_until(lambda e=expected: (mounted / "app/a/f").read_bytes() == e, "the reload")
        assert has_pages(mounted / "app/a/b/same/deeper/kept")
        seen = check_move(mounted / "app", seen, number, built_ns)
    mounted.unmount()
    assert marks(product.mount(at=mounted.path) / "app") == seen


def test_a_submodule_follows_its_mended_url(product, served, repository, url):
    pinned = {"a/b/m": Repository(served / "real.git").commit({b"f": File(b"inside")})}
    text = b'[submodule "m"]\npath = a/b/m\nurl = ../%b.git\n'
    repository.commit({b".gitmodules": File(text % b"gone")}, pinned)
    mounted = product.mount(url)
    assert_unreadable(mounted / "a/b/m")
    repository.commit({b".gitmodules": File(text % b"real")}, pinned)
    product.run("refresh", mounted.path)
    assert (mounted / "a/b/m/f").read_bytes() == b"inside"


def test_a_first_mount_that_is_killed_is_remembered(product, tmp_path):
    mounted = product.mount(model.write(version(1), tmp_path / "tree"))
    seen = marks(mounted.path)
    mounted.send(signal.SIGKILL)
    shutil.rmtree(tmp_path / "tree")
    model.write(version(2), tmp_path / "tree")
    built_ns = time.time_ns()
    check_move(product.mount(tmp_path / "tree", at=mounted.path).path, seen, 2, built_ns)


def test_a_directory_takes_its_new_mode(product, tmp_path):
    def pack(mode):
        (tree / "same").chmod(mode)
        subprocess.run(["tar", "-cf", tmp_path / "a.tar", "."], cwd=tree, check=True)

    tree = model.write(version(1), tmp_path / "tree")
    pack(0o755)
    mounted = product.mount(tmp_path / "a.tar")
    seen = marks(mounted.path)
    pack(0o700)
    product.run("refresh", mounted.path)
    assert os.stat(mounted / "same").st_mode & 0o777 == 0o700
    assert {path for path, mark in marks(mounted.path).items() if mark != seen[path]} == {
        b"",
        b"same",
    }


def test_a_collection_that_changes_inside_a_project(product, stack):
    cluster = Keep(stack)
    api = cluster.api
    project = api.record("j7d0g", "study")
    uuid = api.record("4zz18", "reads", project, cluster.store(version(1)))
    mounted = product.mount(f"keep:{project}", "--max-staleness", "1", env=api.environment)
    root = mounted / "reads"
    seen, built_ns = marks(root), time.time_ns()
    api.collections[uuid] = api.collections[api.add(cluster.store(version(2)))]
    api.records[uuid]["modified_at"] = "2021-01-01T00:00:00Z"
    wait_until(lambda: (root / "a/b/f").read_bytes() == b"version 2", "the collection to change")
    assert has_pages(root / "a/b/kept")
    after = marks(root)
    mounted.unmount()
    product.mount(f"keep:{project}", at=mounted.path, env=api.environment)
    again = check_move(root, seen, 2, built_ns)
    assert again | {b"": None} == after | {b"": None}  # A stale top is a nanosecond later.


def test_a_new_description_changes_nothing_else(product, stack, stand_in):
    cluster = Keep(stack)
    cluster.api.add(cluster.store(version(1)))
    mounted = product.mount(f"keep:{UUID}", env=cluster.api.environment)
    before, inside = marks(mounted.path), stand_in(mounted / "a/b")
    cluster.api.records[UUID] = {"description": "new", "modified_at": "2021-01-01T00:00:00Z"}
    product.run("refresh", mounted.path)
    assert b'"description": "new"' in (mounted / ".arvados#collection").read_bytes()
    assert marks(mounted.path) == before
    assert shell(inside, "/bin/pwd -P; cat f ../f").endswith(b"/a/b\nversion 1version 1")


def test_an_asset_keeps_its_time_under_both_names(product):
    def package(*contents):
        write_config(product.home, contents)
        shutil.rmtree(product.home / "layout", ignore_errors=True)
        product.run("cnb", "package", "cache", "--output", "layout")

    def times(data):
        found = (os.stat(mounted / name) for name in (digest_of(data), digest_of(data)[7:]))
        return [(status.st_ino, status.st_mtime_ns) for status in found]

    package(b"kept")
    mounted = product.mount(f"cnb:{product.home}/layout")
    before, built_ns = times(b"kept"), time.time_ns()
    package(b"kept", b"new")
    product.run("refresh", mounted.path)
    assert times(b"kept") == before
    assert all(mtime_ns > built_ns for _, mtime_ns in times(b"new"))


def test_the_switch_is_atomic_at_every_depth(product, server, stand_in):
    mounted = product.mount(*server.publish(version(0)))
    stop, inside = threading.Event(), stand_in(mounted / "a/b")

    def watch():
        seen = []
        while not stop.is_set():
            seen += [int((mounted / path).read_bytes()[8:]) for path in ("a/b/f", "f", "a/f")]
            seen += [int(name[4:]) for name in os.listdir(mounted / "a") if "only" in name]
            with open(os.open("f", os.O_RDONLY, dir_fd=inside), "rb") as file:
                seen.append(int(file.read()[8:]))
        return seen

    with ThreadPoolExecutor() as pool:
        watchers = [pool.submit(watch) for _ in range(2)]
        try:
            for number in range(1, 5):
                assert not (mounted / f"a/only{number}").exists()
                server.publish(version(number))
                product.run("refresh", mounted.path)
                assert model.differences(mounted.path, version(number)) == []
        finally:
            stop.set()
    for seen in (each.result() for each in watchers):
        assert seen == sorted(seen)


def test_a_listing_of_a_subdirectory_that_spans_a_refresh(product, server):
    old = {b"m%04d" % number: File(b"") for number in range(3000)}
    mounted = product.mount(*server.publish({b"d": old}))
    with os.scandir(bytes(mounted / "d")) as entries:
        names = [next(entries).name]
        server.publish({b"d": old | {b"a%d" % number: File(b"") for number in range(100)}})
        product.run("refresh", mounted.path)
        assert names + [entry.name for entry in entries] == list(old)
    assert len(os.listdir(mounted / "d")) == 3100


def test_a_directory_whose_new_version_is_missing_fails_alone(product, server):
    mounted = product.mount(*server.publish(version(1)))
    seen, built_ns = marks(mounted.path), time.time_ns()
    known = set(server.blobs)
    server.add_tree(version(2)[b"a"][b"b"])
    server.publish(version(2))
    lost = [name for name in server.blobs if name not in known][1]
    blob = server.blobs.pop(lost)
    product.run("refresh", mounted.path)
    assert (mounted / "a/f").read_bytes() == b"version 2"
    with pytest.raises(OSError, match="Input/output error"):
        (mounted / "a/b/f").read_bytes()
    server.blobs[lost] = blob
    check_move(mounted.path, seen, 2, built_ns)


@pytest.mark.parametrize("state", ["unwritable", "damaged", "newer"])
def test_state_that_cannot_be_used_is_no_error(product, server, state):
    env = {"XDG_STATE_HOME": "/dev/null/state"} if state == "unwritable" else {}
    mounted = product.mount(*server.publish(version(1)), env=env)
    if state != "unwritable":
        mounted.unmount()
        (path,) = product.home.glob(".local/state/fsmount/times/*.sqlite")
        with closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA user_version = 2")
        if state == "damaged":
            path.write_bytes(noise(10_000))
        built_ns, saved = time.time_ns(), path.read_bytes()
        mounted = product.mount(*server.publish(version(1)), at=mounted.path)
        assert all(mark[1] > built_ns for mark in marks(mounted.path).values())
        assert (path.read_bytes() == saved) == (state == "newer")
    seen, built_ns = marks(mounted.path), time.time_ns()
    server.publish(version(2))
    product.run("refresh", mounted.path)
    check_move(mounted.path, seen, 2, built_ns)
