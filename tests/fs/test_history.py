"""The history of a mount: its bounds, and random moves through a real one."""

import json
import os
import random
import signal
import socket
import time
from copy import deepcopy
from pathlib import Path

import pytest

from fsmount.fs.history import store as history_store
from fsmount.fs.history.store import HistoryStore
from fsmount.view.marks import Mark, Record
from tests.support import model
from tests.support.environment import anonymous_memory, disk_use
from tests.support.model import File


def record(number, moved_ns=0, entries=1000):
    marks = {path: Mark(path, path, 5, 0) for path in range(entries)}
    return Record(Mark(number, number, -7, moved_ns), marks)


@pytest.fixture
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    return tmp_path / "fsmount/times"


def test_the_oldest_records_go_but_never_that_a_top_was_mounted(state, monkeypatch):
    monkeypatch.setattr(history_store, "MAX_BYTES", 4 << 20)
    store = HistoryStore(Path("/point"), None)
    for number in range(1, 400):
        store.save({number: (record(number), number == 1)}, durably=False)
    store.close()
    assert disk_use(state) < 5 << 20
    store = HistoryStore(Path("/point"), None)
    assert (store.load(1).own, store.load(2), store.load(399)) == (record(1).own, None, record(399))
    store.close()


def test_a_late_write_does_not_undo_a_move(state):
    store = HistoryStore(Path("/point"), None)
    for moved_ns in (9, 0):
        store.save({2: (record(2, moved_ns, 0), False)}, durably=True)
    assert store.load(2) == record(2, 9, 0)
    store.close()


def test_only_so_many_mount_points_are_remembered(state, monkeypatch):
    monkeypatch.setattr(history_store, "_MAX_FILES", 3)
    for number in range(6):
        store = HistoryStore(Path(f"/point{number}"), None)
        assert store.load(1) is None
        store.close()
    assert len(list(state.iterdir())) == 3


def test_no_file_is_kept_below_the_mount_point(state, tmp_path):
    store = HistoryStore(tmp_path, None)
    store.save({1: (record(1), True)}, durably=False)
    assert (store.load(1), state.exists()) == (record(1), False)
    store.close()


def refresh(product, mounted):
    """Without the second that the command takes to start."""
    (path,) = Path(product.environment["XDG_RUNTIME_DIR"]).rglob(f"*-{mounted.pid}.sock")
    with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as answer:
        connection.connect(str(path))
        connection.sendall(b'{"command": "refresh", "path": ""}\n')
        (result,) = next(each for each in map(json.loads, answer) if "results" in each)["results"]
    assert "error" not in result


def test_many_moves_take_no_more_room(product, server):
    def tree(number):
        changing = {b"%d-%d" % (number, n): File(b"") for n in range(20)}
        return {b"top": {b"d%d" % number: changing, b"d": changing, b"unseen": changing}}

    mounted = product.mount(*server.publish(tree(0)))
    top, inodes = os.open(mounted / "top", os.O_RDONLY), []
    try:
        for number in range(1, 201):
            server.publish(tree(number))
            refresh(product, mounted)
            for name in ("d", f"d{number}"):
                assert os.stat(f"{name}/{number}-0", dir_fd=top).st_size == 0
            if number % 100 == 0:
                inodes.append((mounted.status()["inodes"], anonymous_memory(mounted.pid)))
    finally:
        os.close(top)
    assert inodes[1][0] < 20
    assert inodes[1][1] - inodes[0][1] < 10 << 20


def mutated(tree, generator):
    tree = deepcopy(tree)
    for _ in range(generator.randrange(1, 4)):
        folder = generator.choice([tree, *(e for _, e in model.walk(tree) if isinstance(e, dict))])
        name = generator.choice([*folder, b"n", b"m"])
        folder[name] = generator.choice([File(b"1"), File(b"2"), {b"n": File(b"1")}, None])
        if folder[name] is None:
            del folder[name]
    return tree


@pytest.mark.parametrize("seed", range(2))
def test_random_moves_and_glances(product, server, seed):
    generator = random.Random(seed)
    trees = [{b"n": model.random_tree(seed), b"m": model.random_tree(seed + 9)}]
    source = server.publish({b"top": trees[0]})
    mounted = product.mount(*source)
    held = [os.open(mounted / "top", os.O_RDONLY)]
    seen = {}  # For each path: its entry, its marks, when that was, and in which tree.
    try:
        for step in range(60):
            now = dict(model.walk(trees[-1]))
            for path in generator.sample(sorted({*now, *seen}), min(len(now), 12)):
                inside = b"/proc/self/fd/%d/%b" % (held[0], path)
                if path not in now:
                    parent = now.get(os.path.dirname(path), {} if b"/" not in path else None)
                    assert not isinstance(parent, dict) or not os.path.lexists(inside)
                    continue
                status, entry = os.lstat(inside), now[path]
                marks = status.st_ino, status.st_mtime_ns
                if isinstance(entry, dict):
                    assert sorted(os.listdir(inside)) == sorted(entry)
                else:
                    assert model.read_entry(inside) == entry
                if not isinstance(entry, model.Link) and generator.random() < 0.1:
                    held.append(os.open(inside, os.O_RDONLY))
                if path in seen:
                    was, old_marks, seen_ns, first = seen[path]
                    if was != entry:
                        assert status.st_mtime_ns > seen_ns, (step, path)
                    elif all(dict(model.walk(each)).get(path) == was for each in trees[first:]):
                        assert marks == old_marks, (step, path)
                seen[path] = entry, marks, time.time_ns(), len(trees) - 1
            is_back = generator.random() < 0.3
            trees.append(generator.choice(trees) if is_back else mutated(trees[-1], generator))
            server.publish({b"top": trees[-1]})
            if step % 25 == 24:
                while held:
                    os.close(held.pop())
                mounted.send(signal.SIGTERM)
                mounted = product.mount(*source, at=mounted.path)
                held.append(os.open(mounted / "top", os.O_RDONLY))
            else:
                refresh(product, mounted)
    finally:
        for descriptor in held:
            os.close(descriptor)
