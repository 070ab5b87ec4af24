"""Recording a job's paths, and fetching them ahead, through real mounts."""

import hashlib
import os
import signal
import subprocess

import pytest

from tests.sources.git.test_submodules_and_lfs import pointer
from tests.support import model
from tests.support.counting_server import CountingServer, Generated
from tests.support.environment import require, wait_until
from tests.support.model import KIB, MIB, File, Link, noise
from tests.support.product import Mounted, replayed

TREE = model.source_tree(8, 40, size=KIB)
FILES = model.files(TREE)


@pytest.fixture
def profile(product):
    return product.home / "job.profile"


def lines_of(profile):
    comment, version, *lines = profile.read_text().splitlines()
    assert (comment[0], version) == ("#", "version: 1")
    return lines


def served_paths(server, tree):
    files = model.files(tree).items()
    return {path.decode() for path, data in files if server.served[server.hash_of(data)]}


@pytest.mark.parametrize("overlay", [None, "daemon", "kernel"])
def test_a_recording_has_what_a_scan_read_and_nothing_else(product, server, profile, overlay):
    require(overlay != "kernel" or os.geteuid() == 0, "root")
    tree = TREE | {b"empty": File(b""), b"unread": File(b""), b"other": {b"x": File(b"x")}}
    options = ("--writable", "edits", "--overlay", overlay) if overlay else ()
    mounted = product.mount(*server.publish(tree), "--record", profile, *options)
    product.run("prefetch", mounted.path)  # So that all could be stored in the kernel.
    subprocess.run(["ls", "-lR", mounted.path], check=True, stdout=subprocess.DEVNULL)
    paths = [path for path in sorted(FILES) if not path.endswith(b"7")] + [b"empty"]
    for path in paths:
        (mounted / path).read_bytes()
    if overlay:
        (mounted / "new").write_bytes(b"new")
        assert (mounted / "new").read_bytes() == b"new"
    mounted.unmount()
    assert lines_of(profile) == ["list: other", *map(bytes.decode, paths)]


@pytest.mark.parametrize("options", [(), ("--writable", "edits", "--overlay", "daemon")])
def test_a_later_revision_is_fetched_in_batches_and_no_more(product, server, profile, options):
    paths = list(FILES)[::3]
    profile.write_bytes(b"\n".join([b"gone/file", *paths, b"part0/d000/f000/below"]))
    later = TREE | {b"part0": TREE[b"part0"] | {b"d000": {b"f000": File(b"changed")}}}
    mounted = product.mount(*server.publish(later), "--profile", profile, *options)
    kept = {path: data for path, data in model.files(later).items() if path in paths}
    assert all((mounted / path).read_bytes() == data for path, data in kept.items())
    assert replayed(mounted)["unmatched_lines"] == len(paths) - len(kept) + 2
    assert served_paths(server, later) == set(map(bytes.decode, kept))
    assert len(server.requests["BatchReadBlobs"]) < 15


def test_globs_directories_and_links_in_prefetch(product, server, profile):
    names = [
        "top.h",
        "top.c",
        "a/1.h",
        "a/1.c",
        "a/b/2.h",
        "a/b/2.c",
        "c/3",
        "c/d/4",
        "e/5",
        "e/6",
        "f/7",
        "g/8",
    ]
    tree = {b"loop": Link(b"loop"), b"out": Link(b"../g"), b"l": {b"to": Link(b"../e")}}
    for path in names:
        *parents, name = path.encode().split(b"/")
        directory = tree
        for each in parents:
            directory = directory.setdefault(each, {})
        directory[name] = File(path.encode())
    text = "a/**/**/*.h\r\n*.c\r\nc\r\nl/to/5\r\nl/*\r\nloop/x\r\nout/8\r\nlist: f\r\nstat: g/8\r\n"
    profile.write_text(text, encoding="utf-16", newline="")
    mounted = product.mount(*server.publish(tree))
    assert b": 6 files" in product.run("prefetch", "--profile", profile, mounted.path).stdout
    expected = {"a/1.h", "a/b/2.h", "top.c", "c/3", "c/d/4", "e/5"}
    assert served_paths(server, tree) == expected
    product.run("prefetch", "--profile", profile, mounted / "a")
    assert served_paths(server, tree) == expected | {"a/1.c"}
    del server.blobs[server.hash_of(b"a/b/2.c")]
    assert "cannot read /a/b/2.c" in product.fails(
        "prefetch", "--profile", profile, mounted / "a/b"
    )


def test_a_real_read_and_other_sources_do_not_wait_for_a_profile(product, server, profile):
    large = {b"%d" % number: File(noise(2 * MIB, number)) for number in range(12)}
    server.publish(large | {b"real": File(noise(2 * MIB, "real"))}, "urn:test:slow")
    server.publish(TREE, "urn:test:quick")
    server.stalled |= {server.hash_of(each.data) for each in large.values()}
    profile.write_text("slow/[0-9]*\n")
    (product.home / "own.profile").write_text("part1/d001\n")
    (product.home / "c.toml").write_text(
        f'remote = "{server.remote}"\nprofile = "job.profile"\n[sources]\nslow = "urn:test:slow"\n'
        'quick = { source = "urn:test:quick", profile = "own.profile" }\nunused = "urn:test:no"\n'
    )
    mounted = product.mount("--config", "c.toml")
    wait_until(lambda: server.requests["Read"] and len(served_paths(server, TREE)) == 40, "guesses")
    assert (mounted / "slow/real").read_bytes() == noise(2 * MIB, "real")
    server.resume()
    assert replayed(mounted)["files"] == 52
    assert mounted.status()["sources"]["unused"]["state"] == "unused"


def test_a_profile_larger_than_the_cache_stops(product, server, profile):
    tree = {b"%02d" % number: File(noise(MIB, number)) for number in range(20)}
    profile.write_text("*\n")
    mounted = product.mount(*server.publish(tree), "--profile", profile, "--cache-size", "16M")
    wait_until(lambda: "over half of the cache" in mounted.log(), "the warning")
    assert served_paths(server, tree) == {f"{number:02}" for number in range(7)}
    assert "raise --cache-size" in product.fails("prefetch", "--profile", profile, mounted.path)


def test_one_file_is_both_and_outlives_failures(product, server, profile):
    source, point = server.publish(TREE), product.new_mount_point()

    def run(script):
        both = "--record", profile, "--profile", profile
        command = "mount", *source, point, *both, "--exec", "sh", "-c", f"cd {point}; {script}"
        return product.run(*command, check=False).returncode, lines_of(profile)

    assert run("cat part0/d000/f001") == (0, ["part0/d000/f001"])
    profile.chmod(0o640)
    assert run("cat part1/d001/f002") == (0, ["part1/d001/f002"])
    assert run("cat part0/d000/f003; exit 3") == (3, ["part1/d001/f002"])
    product.mount_fails("urn:test:absent", *source[1:], "--record", profile)
    killed = product.mount(*source, "--record", profile)
    (killed / "part0/d000/f004").read_bytes()
    killed.send(signal.SIGKILL)
    assert (lines_of(profile), profile.stat().st_mode & 0o777) == (["part1/d001/f002"], 0o640)


def test_bad_files_are_refused_before_mounting(product, server, profile):
    source, point = server.publish(TREE), product.new_mount_point()
    profile.write_text("a\nversion: 2\n")
    for option, path, cause in (
        ("--profile", profile, "line 2: this fsmount reads version 1"),
        ("--profile", "absent", "No such file"),
        ("--record", "absent/file", "does not exist"),
        ("--record", product.home, "not a regular file"),
        ("--record", point / "file", "inside the mount point"),
    ):
        assert cause in product.fails("mount", *source, point, option, path)
    assert server.call_count() == 0


@pytest.mark.parametrize("command", ["mount", "clone"])
def test_git_needs_sizes_links_and_lfs_also_if_cached(
    product, host, repository, url, profile, command
):
    data = noise(5000)
    host.lfs_objects = {hashlib.sha256(data).hexdigest(): data}
    directory = {b"sized": File(b"size"), b"unused": File(b"no"), b"big.bin": pointer(data)}
    rules = File(b"*.bin filter=lfs -text\n")
    repository.commit({b".gitattributes": rules, b"d": directory | {b"link": Link(b"big.bin")}})
    point = product.new_mount_point()

    def mount(*options):
        product.run(command, url, point, *options)
        return product.adopt(Mounted(product, point))

    def job():
        os.listdir(point / "d")
        assert (point / "d/sized").stat().st_size == 4
        assert (point / "d/link").read_bytes() == data

    for _ in range(2):
        mounted = mount("--record", profile, "--profile", profile)
        job()
        mounted.unmount()
        assert lines_of(profile) == ["stat: d/sized", "stat: d/link", "d/big.bin"]
    product.run("cache", "prune")
    replayed(mount("--profile", profile))
    host.is_stalled = True
    job()


def test_only_the_parts_that_were_read_of_a_large_file(product, stack, profile):
    origin = stack(CountingServer())
    url = origin.add("large", content := Generated(1024 * MIB))

    def read(mounted):
        with open(mounted / "large", "rb", buffering=0) as file:
            assert os.pread(file.fileno(), 9, 700 * MIB) == content[700 * MIB : 700 * MIB + 9]

    read(first := product.mount(url, "--record", profile))
    first.unmount()
    assert lines_of(profile) == [f"bytes {700 * MIB}-{700 * MIB + 256 * KIB - 1}: large"]
    replayed(second := product.mount(url, "--profile", profile, "--cache-dir", "other"))
    requests = len(origin.requests)
    read(second)
    assert len(origin.requests) == requests
    assert origin.bytes_sent < 16 * MIB
