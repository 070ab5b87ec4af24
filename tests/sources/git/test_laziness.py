"""What is fetched, when, and what is kept."""

import os
import shutil
import subprocess

import pytest

from cas.sources.git.packs import MOST_PACKS
from tests.support import model
from tests.support.environment import (
    LOOPBACK,
    disk_use,
    open_files,
    processes_naming,
    require,
    wait_until,
)
from tests.support.git import Repository
from tests.support.model import KIB, MIB, File, Link, noise
from tests.support.product import assert_unreadable
from tests.support.relay import Relay


def test_mounting_and_listing_fetch_no_content(product, host, repository, url):
    repository.commit(model.source_tree() | {b"link": Link(b"part0")})
    mounted = product.mount(url)
    requests = len(host.requests)
    found = subprocess.check_output(["find", mounted.path, "-type", "f", "-name", "f0*"])
    assert len(found.splitlines()) == 1000
    assert len(host.requests) == requests
    assert host.bytes_sent < 50 * KIB  # Of 4 MB.
    assert os.readlink(mounted / "link") == "part0"  # Whose size the listing could not know.


def test_a_long_listing_takes_few_requests_and_sizes_are_exact(product, repository, url):
    repository.commit({b"%04d" % n: File(noise(n + 1)) for n in range(1000)})
    mounted = product.mount(url)
    lines = subprocess.check_output(["ls", "-l", mounted.path]).splitlines()[1:]
    assert [int(line.split()[4]) for line in lines] == list(range(1, 1001))
    assert mounted.status()["requests"] <= 20


def test_a_file_that_a_reader_waited_for_is_a_cache_miss(product, repository, url):
    repository.commit({b"one": File(b"1")})
    counts = []
    for _ in ("cold", "warm"):
        mounted = product.mount(url)
        before = mounted.status()
        assert (mounted / "one").read_bytes() == b"1"
        counts.append(mounted.status()["cache_misses"] - before["cache_misses"])
        mounted.unmount()
    assert counts == [1, 0]


def test_a_second_commit_fetches_only_what_changed(product, host, served):
    for partial in (True, False):
        tree = model.source_tree(size=KIB + partial)
        repository, url = (
            Repository(served / f"{partial}.git", partial=partial),
            f"{host.url}/{partial}.git",
        )
        repository.commit(tree)
        first = product.run("get", url, "-o", f"first-{partial}")
        assert (b"does not offer partial clone" in first.stderr) != partial
        tree[b"part0"][b"d000"][b"f000"] = File(b"changed")
        repository.commit(tree)
        host.bytes_sent = 0
        assert model.differences(product.mount(url).path, tree) == []
        assert host.bytes_sent < 6 * KIB


def test_a_known_commit_needs_no_server(product, host, repository, url):
    commit = repository.commit({b"read": File(b"one"), b"unread": File(b"two")})
    product.run("cat", url, "read")
    host.is_stalled = True
    assert product.run("cat", url, "read", "--ref", commit).stdout == b"one"
    assert product.run("cat", url, "read", "--max-age", "1h").stdout == b"one"
    assert "not in the cache" in product.fails("cat", url, "unread", "--offline")


def pipes_to_others(pid):
    ends = [path for path in open_files(pid) if path.startswith("pipe:")]
    return [end for end in ends if ends.count(end) == 1]


def test_a_stalled_server_leaves_no_git_behind(product, host, repository, url):
    repository.commit({b"file": File(b"content")})
    mounted = product.mount(url, "--timeout", "1")
    host.is_stalled = True
    assert "did not answer" in product.mount_fails(url, "--timeout", "1", "--max-age", "0")
    with pytest.raises(OSError, match="Input/output error"):
        (mounted / "file").read_bytes()
    assert "cannot stat /file: git blob" in mounted.log()
    wait_until(lambda: not processes_naming(url), "git to end")
    wait_until(lambda: not pipes_to_others(mounted.pid), "its pipes to close")
    host.is_stalled = False
    assert (mounted / "file").read_bytes() == b"content"


def test_a_blob_larger_than_the_cache(product, repository, url):
    tree = {b"large": File(noise(20 * MIB)), b"small": File(b"x")}
    repository.commit(tree)
    assert model.differences(product.mount(url, "--cache-size", "16M").path, tree) == []


@pytest.mark.parametrize("small_files_first", [0, 8])
def test_guesses_are_read_before_a_small_cache_evicts_them(
    product, host, repository, url, small_files_first
):
    tree = {b"a%d" % n: File(noise(100, n)) for n in range(small_files_first)}
    tree |= {b"b%03d" % n: File(noise(200 * KIB, n)) for n in range(120)}
    repository.commit(tree)
    product.run("get", url, "-o", "copy", "--cache-size", "16M")
    assert model.differences(product.home / "copy", tree) == []
    assert host.bytes_sent < 1.5 * 120 * 200 * KIB


def test_clones_count_toward_the_cache_and_are_evicted(product, host, served):
    for number in range(5):
        tree = {b"%d" % n: File(noise(MIB, (number, n))) for n in range(5)}
        Repository(served / f"{number}.git", partial=False).commit(tree)
        product.run("get", f"{host.url}/{number}.git", "-o", number, "--cache-size", "16M")
        assert disk_use(product.cache) <= 16 * MIB


def test_a_damaged_clone_is_fetched_again(product, host, served):
    tree = {b"%d" % n: File(noise(50 * KIB, n)) for n in range(4)}
    Repository(served / "whole.git", partial=False).commit(tree)
    mounted = product.mount(f"{host.url}/whole.git")
    [pack] = product.cache.rglob("*.pack")
    data = pack.read_bytes()
    pack.chmod(0o600)
    pack.write_bytes(data[:1000] + bytes(150 * KIB) + data[1000 + 150 * KIB :])
    assert model.differences(mounted.path, tree) == []


def test_an_object_that_the_server_lost_fails_alone(product, repository, url):
    tree = {b"%02d" % n: File(b"content %d" % n) for n in range(30)}
    repository.commit(tree)
    mounted = product.mount(url)
    lost = repository.git("rev-parse", "HEAD:20")
    (repository.path / "objects" / lost[:2] / lost[2:]).unlink()
    for name in sorted(os.listdir(mounted.path)):
        if name == "20":
            assert_unreadable(mounted / name)
        else:
            assert (mounted / name).read_bytes() == tree[name.encode()].data


def test_that_a_file_is_not_cached_is_said_once(product, repository, url):
    repository.commit({b"file": File(b"content")})
    product.run("ls", url)
    assert product.fails("cat", url, "file", "--offline").count("is not in the cache") == 1


def fetched_by(command, mounted):
    subprocess.run(command, shell=True, cwd=mounted.path, check=True, capture_output=True)
    counts = []
    wait_until(
        lambda: counts.append(mounted.status()["bytes_fetched"]) or counts[-3:] == counts[-1:] * 3,
        "guessing to come to rest",
    )
    return counts[-1]


def test_a_long_listing_brings_no_subdirectory(product, repository, url):
    below = {
        b"d%d" % d: {b"%d.c" % n: File(noise(100 * KIB, 40 * d + n)) for n in range(40)}
        for d in range(3)
    }
    repository.commit({b"%03d.c" % n: File(noise(500, n)) for n in range(300)} | below)
    assert fetched_by("ls -l", product.mount(url)) < 500_000


def test_three_tiny_files_bring_no_video(product, repository, url):
    videos = {b"video%d.mp4" % n: File(noise(MIB, n)) for n in range(8)}
    repository.commit({name: File(name) for name in (b"a.txt", b"b.txt", b"c.txt")} | videos)
    assert fetched_by("cat a.txt b.txt c.txt", product.mount(url)) < 500_000


def test_a_search_of_one_type_brings_no_other(product, repository, url):
    require(shutil.which("rg"), "ripgrep")
    repository.commit(
        {
            b"d%d" % d: {b"%d.c" % n: File(b"word %d %d" % (d, n)) for n in range(6)}
            | {b"%d.png" % n: File(noise(MIB, 2 * d + n)) for n in range(2)}
            for d in range(10)
        }
    )
    assert fetched_by("rg -g '*.c' word .", product.mount(url)) < 500_000


def test_a_search_of_many_types_brings_no_rare_video(product, host, repository, stack):
    require(shutil.which("rg"), "ripgrep")
    sources = {
        b"d%d" % d: {b"%d.%c" % (n, 97 + d): File(b"word %d %d" % (d, n)) for n in range(6)}
        for d in range(12)
    }
    repository.commit(sources | {b"%d.mp4" % n: File(noise(6 * MIB, n)) for n in range(3)})
    relay = stack(Relay(host.port, 0.01, bits_per_second=100e6))
    mounted = product.mount(f"http://{LOOPBACK}:{relay.port}/{repository.path.name}")
    assert fetched_by("rg -g '!*.mp4' word .", mounted) < 2 * MIB


def test_a_blob_that_nearly_fills_the_cache_is_not_fetched_for_each_block(product, repository, url):
    repository.commit({b"large": File(data := noise(15 * MIB))})
    mounted = product.mount(url, "--cache-size", "16M")
    assert (mounted / "large").read_bytes() == data
    assert mounted.status()["bytes_fetched"] < 2 * len(data)


@pytest.mark.parametrize("route", ["mount", "clone", "config", "a clone of a config"])
def test_without_prefetching_only_what_is_read_is_fetched(product, host, repository, url, route):
    repository.commit({b"%02d" % n: File(noise(10 * KIB, n)) for n in range(60)})
    tree, config = product.new_mount_point(), product.home / "fsmount.toml"
    if route in ("mount", "clone"):
        product.run(route, url, tree, "--no-prefetch")
    else:
        is_clone = "clone = true" * (route != "config")
        config.write_text(f'no_prefetch = true\n[sources.one]\nsource = "{url}"\n{is_clone}')
        product.run("mount", "--config", config, tree)
    try:
        for number in range(30):
            path = tree / ("one" if "config" in route else "") / f"{number:02}"
            assert path.read_bytes() == noise(10 * KIB, number)
    finally:
        product.run("unmount", tree)
    assert host.bytes_sent < 33 * 10 * KIB


@pytest.mark.parametrize("partial", [True, False])
def test_the_packs_of_many_refreshes_are_merged(product, host, served, partial):
    repository, url = Repository(served / "r.git", partial=partial), f"{host.url}/r.git"
    tree = {b"unread": {b"file": File(noise(100 * KIB))}}
    first = repository.commit(tree | {b"first": {b"file": File(b"first")}})
    early, mounted = product.mount(url), product.mount(url)
    for number in range(MOST_PACKS + 3):
        repository.commit(tree | {b"number": File(b"%d" % number)})
        product.run("refresh", mounted.path)
    assert len(list(product.cache.rglob("*.pack"))) < MOST_PACKS // 2
    [clone] = product.cache.rglob("clone.git")
    assert first not in (clone / "shallow").read_text()
    assert host.bytes_sent < (50 if partial else 150) * KIB
    assert (mounted / "number").read_bytes() == b"%d" % number
    assert (early / "first/file").read_bytes() == b"first"
