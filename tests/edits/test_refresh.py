"""A refresh happens whole or not at all, and neither waits for requests nor holds them up."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from cas.tree import FixedDirectory
from fsmount.edits import survey, upstream
from fsmount.edits.changes import changes
from fsmount.edits.lower import Lower
from fsmount.edits.upper import Upper
from fsmount.view.view import View
from tests.support import model
from tests.support.environment import wait_until
from tests.support.model import File

OLD, NEW = File(b"old\n"), File(b"new\n")


def named(said):
    return [line.split()[-1] for line in said.decode().splitlines()[1:]]


@pytest.fixture
def mount(product, server):
    server.unimplemented.add("GetTree")
    options = "--writable", "edits", "--overlay", "daemon", "--timeout", "1h"
    yield lambda tree: product.mount(*server.publish(tree), *options)
    server.resume()


def wait_for_requests(server, *contents):
    def are_asked_for():
        asked = str([*server.requests["BatchReadBlobs"], *server.requests["Read"]])
        return all(server.hash_of(data) in asked for data in contents)

    wait_until(are_asked_for, "the requests that stall")


@pytest.mark.parametrize("lacking", ["edited", "listed"])
def test_a_server_that_lacks_a_directory_for_a_while(mount, product, server, lacking):
    def tree(file):
        return {b"top": file, b"a": {b"edited": {b"f": file}, b"listed": {b"g": file}}}

    mounted = mount(tree(OLD))
    assert model.differences(mounted.path, tree(OLD)) == []
    (mounted / "a/edited/f").write_bytes(b"mine")
    before = mounted.status()["sources"]["."]["revision"]
    server.publish(tree(NEW))
    del server.blobs[server.add_tree(tree(NEW)[b"a"][lacking.encode()]).hash]
    assert "the edits stay over the earlier revision" in product.fails("refresh", mounted.path)
    assert (mounted / "top").read_bytes() == OLD.data
    assert mounted.status()["sources"]["."]["revision"] == before
    (mounted / "built").touch()
    server.publish(tree(NEW))
    said = product.run("refresh", mounted.path).stdout
    assert (named(said), f"{before} -> " in said.decode()) == (["a/edited/f"], True)
    assert (mounted / "a/listed/g").read_bytes() == NEW.data
    assert (mounted / "top").stat().st_mtime_ns > (mounted / "built").stat().st_mtime_ns


def test_writers_that_wait_for_the_server_do_not_hold_it_up(mount, product, server):
    def file(name):
        return File(model.noise(2 << 20, name))

    tree = {b"same": file(1), b"changed": file(2), b"dir": {b"removed": file(3)}}
    mounted, files = mount(tree), model.files(tree)
    server.stalled |= set(map(server.hash_of, files.values()))

    def append(path):
        with open(mounted / path, "ab", 0) as file:
            file.write(b"mine")

    with ThreadPoolExecutor() as pool:
        try:
            appending = pool.map(append, files)
            wait_for_requests(server, *files.values())
            server.publish({b"same": file(1), b"changed": NEW})
            said = product.run("refresh", mounted.path, timeout=20).stdout
        finally:
            server.resume()
        list(appending)
    assert named(said) == ["changed", "dir/removed"]
    expected = {path: data + b"mine" for path, data in files.items()}
    assert model.files(model.read_entry(mounted.path)) == expected


def test_local_work_goes_on_while_it_waits_for_the_server(mount, product, server):
    first, second = File(b"first"), File(b"second")
    mounted = mount({b"a": first, b"b": second, b"dir": {b"c": OLD}})
    os.rename(mounted / "a", mounted / "a2")
    server.publish({b"new": NEW})
    server.stalled |= {server.hash_of(first.data), server.hash_of(second.data)}
    with product.popen("refresh", mounted.path, stdout=subprocess.PIPE) as refresh:
        try:
            wait_for_requests(server, first.data)
            os.rename(mounted / "b", mounted / "b2")
            os.rename(mounted / "dir", mounted / "dir2")
            with server._lock:
                server.stalled.discard(server.hash_of(first.data))
                server._lock.notify_all()
            wait_until((mounted / "new").exists, "the new revision to show")
            wait_for_requests(server, second.data)
            subprocess.run(["touch", mounted / "mine"], timeout=20, check=True)
        finally:
            server.resume()
        assert named(refresh.communicate()[0]) == ["a", "a2", "b", "b2", "dir", "dir2"]
    expected = {b"a2": first, b"b2": second, b"dir2": {b"c": OLD}, b"new": NEW, b"mine": File(b"")}
    assert model.differences(mounted.path, expected) == []


def test_a_write_to_a_file_that_it_replaced_is_named_later(mount, product, server):
    mounted = mount({b"a": OLD})
    with open(mounted / "a", "ab", 0) as file:
        server.publish({b"a": NEW})
        product.run("refresh", mounted.path)
        file.write(b"mine")
    assert mounted.status()["changed_upstream"] == ["a"]


@pytest.fixture
def upper(tmp_path):
    (tmp_path / "upper").mkdir()
    yield (upper := Upper(tmp_path))
    upper.close()


async def go_through_the_edits(upper, lower):
    edits = [edit async for edit in survey.survey(upper)]
    await upstream.overtaken(edits, {}, await upstream.beneath(edits, lower))
    return await changes(upper, lower)


async def test_a_large_directory_of_edits_lets_the_loop_turn(upper, context, nursery, monkeypatch):
    for number in range(3000):
        os.mknod(upper.at(b"/%d" % number))
    calls, per_turn = [], []
    for owner, name in (os, "lstat"), (Lower, "child"):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, real=real: calls.append(0) or real(*a))

    async def count_calls():
        while True:
            per_turn.append(len(calls))
            calls.clear()
            await trio.lowlevel.checkpoint()

    nursery.start_soon(count_calls)
    root = FixedDirectory({})
    assert len(await go_through_the_edits(upper, Lower(View(root, context), root))) == 3000
    assert sum(per_turn) > 6000
    assert max(per_turn) < 1000


async def test_the_work_is_in_proportion_to_the_depth(upper, context, monkeypatch):
    depth, root, calls = 300, FixedDirectory({}), []
    for level in range(1, depth + 1):
        root = FixedDirectory({b"d": root, b"e": FixedDirectory({})})
        os.mkdir(upper.at(b"/d" * level))
        os.mknod(upper.at(b"/d" * level + b"/new"))
    for owner, name in (os, "lstat"), (os, "open"), (Lower, "child"):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, real=real: calls.append(0) or real(*a))
    assert len(await go_through_the_edits(upper, Lower(View(root, context), root))) == depth
    assert len(calls) < 25 * depth
