"""Damage to the cache's files is a miss, kills no process, and loses no pin in silence."""

import json
import random
import shutil
import struct
import tarfile
import threading

import lmdb.verify
import pytest

from cas.cache import maintenance, pins
from cas.cache.segment import Segment, UnwritableError
from cas.cache.store import Cache
from tests.support import model
from tests.support.model import MIB, File, noise

PAGE = 4096
BRANCH, LEAF = 1, 2
TREE = {b"%d" % n: File(noise(300 + n, n)) for n in range(120)}


def batch(generator, count):
    sizes = generator.choices([0, 30, 200, 900, 5000], k=count)
    return {generator.randbytes(40): generator.randbytes(size) for size in sizes}


def patched(data, offset, new):
    return data[:offset] + new + data[offset + len(new) :]


def flipped(data, bit):
    return patched(data, bit // 8, bytes([data[bit // 8] ^ 1 << bit % 8]))


def pages(data, *flags):
    headers = ((n, *struct.unpack_from("QHH", data, n)) for n in range(0, len(data), PAGE))
    return [at for at, number, _, flag in headers if number * PAGE == at and flag in flags]


def damaged_copies(data, generator):
    for at in range(0, len(data), PAGE):
        yield patched(data, at, bytes(PAGE))
        yield patched(data, at, generator.randbytes(PAGE))
        yield data[:at]
    for at in pages(data, BRANCH):
        yield from (flipped(data, (at + 10) * 8 + bit) for bit in range(16))
    for at in pages(data, BRANCH, LEAF):
        [node] = struct.unpack_from("H", data, at + 16)
        for start in (at, at + node):
            yield from (flipped(data, start * 8 + bit) for bit in generator.sample(range(256), 8))
    for at in (0, PAGE):
        yield from (flipped(data, at * 8 + bit) for bit in generator.sample(range(152 * 8), 100))


@pytest.mark.parametrize("is_open", [True, False], ids=["open", "closed"])
def test_any_damage_to_a_segment_is_a_miss_that_a_check_finds(tmp_path, is_open):
    generator, records = random.Random(is_open), {}
    first = Segment.create(tmp_path, 1, 4 * MIB)
    for _ in range(4):
        first.write((more := batch(generator, 15)).items())
        records |= more
    file, refused = first.path / "data.mdb", 0
    sound = file.read_bytes()
    for data in damaged_copies(sound, generator):
        file.write_bytes(sound)
        earlier = Segment(first.path)
        file.write_bytes(data)
        reader, checker = earlier if is_open else Segment(first.path), Segment(first.path, True)
        found = {key: value for key in records if (value := reader.get(key)) is not None}
        assert found.items() <= records.items()
        assert all(key in reader for key in found)
        assert (dict(checker.records()) == found == records) or checker.damaged
        try:
            for _ in range(2):
                earlier.write([*batch(generator, 5).items(), *list(records.items())[::7]])
        except UnwritableError:
            refused += 1
    assert refused > 100


def test_a_sound_segment_is_never_taken_for_damaged_while_it_is_written(tmp_path):
    generator = random.Random(0)
    writer = Segment.create(tmp_path, 1, 64 * MIB)
    writer.write((records := batch(generator, 300)).items())

    def write():
        for _ in range(150):
            writer.write([*batch(generator, 20).items(), *list(records.items())[::50]])

    reader, thread = Segment(writer.path), threading.Thread(target=write)
    thread.start()
    while thread.is_alive():
        reader.check_file()
        assert all(reader.get(key) in (value, None) for key, value in records.items())
    assert len(dict(reader.records())) == 300 + 150 * 20
    assert not reader.damaged
    assert lmdb.verify.verify(str(writer.path)) == []


def pin(path, records):
    with Cache(path) as cache, pins.drafting_pin(cache, "abc") as draft:
        for record in records.items():
            draft.add(record)
        draft.finish("source", "path", "revision")
    [folder] = path.glob("pins-1/*")
    return folder


FILE_DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "noise": lambda path: path.write_bytes(noise(path.stat().st_size)),
    "flipped": lambda path: path.write_bytes(flipped(path.read_bytes(), 80)),
    "a folder": lambda path: (path.unlink(), path.mkdir()),
}


@pytest.mark.parametrize("damage", FILE_DAMAGE)
@pytest.mark.parametrize("name", ["data.mdb", "pin.json"])
def test_a_pin_keeps_its_label_whichever_file_is_damaged(tmp_path, name, damage):
    FILE_DAMAGE[damage](pin(tmp_path, {b"key": b"value"}) / name)
    with Cache(tmp_path) as cache:
        [found] = pins.list_pins(cache)
        assert (found.id, found.source, found.damaged) == ("abc", "source", True)
        assert name == "data.mdb" or cache.get(b"key") == b"value"
    pin(tmp_path, {b"key": b"value"})
    assert [each.damaged for each in pins.list_pins(Cache(tmp_path))] == [False]


def test_a_pin_without_any_label_is_listed_and_can_be_removed(product):
    for path in pin(product.cache, {b"key": b"value"}).iterdir():
        path.unlink()
    assert b"an unknown source" in product.run("cache", "info").stdout
    [found] = json.loads(product.run("cache", "info", "--json").stdout)["pins"]
    product.run("cache", "prune", "--pin", found["id"])
    product.run("cache", "verify")


@pytest.mark.parametrize("damage", ["deleted", "empty", "noise", "flipped"])
def test_a_damaged_lock_file_loses_nothing(tmp_path, damage):
    with Cache(tmp_path) as cache:
        cache.put_nowait([(b"old", b"1")])
    with Cache(tmp_path) as cache:
        [lock] = tmp_path.rglob("lock.mdb")
        FILE_DAMAGE[damage](lock)
        cache.put_nowait([(b"new", b"2")])
    [segment] = Cache(tmp_path).rotation.segments
    assert dict(segment.records()) == {b"old": b"1", b"new": b"2"}


def test_a_pin_with_any_page_zeroed_stays_with_the_rest_and_is_reported(tmp_path):
    records = {name: file.data for name, file in TREE.items()}
    folder = pin(tmp_path, records)
    sound, kept = (folder / "data.mdb").read_bytes(), []
    for at in range(0, len(sound), PAGE):
        (folder / "data.mdb").write_bytes(patched(sound, at, bytes(PAGE)))
        with Cache(tmp_path) as cache:
            maintenance.verify(cache, lambda _: None)
            [found] = pins.list_pins(cache)
            kept.append(sum(cache.get(key) == value for key, value in records.items()))
        assert found.id == "abc"
        assert found.damaged or kept[-1] == len(records)
    assert kept[:2] == [120, 120]
    assert sum(count < 100 for count in kept) == 1  # The root.


def test_a_damaged_pin_is_named_by_every_command_and_mended_by_pinning(product):
    model.write(TREE, product.home / "tree")
    with tarfile.open(product.home / "tree.tar", "w") as archive:
        archive.add(product.home / "tree", ".")
    mounted = product.mount("tree.tar")
    product.run("pin", mounted.path)
    mounted.unmount()
    product.run("cache", "prune")
    [file] = product.cache.glob("pins-1/*/data.mdb")
    data = file.read_bytes()
    file.write_bytes(patched(data, data.rindex(TREE[b"60"].data) // PAGE * PAGE, bytes(PAGE)))
    offline = product.run("get", "tree.tar", "-o", "copy", "--offline", check=False)
    assert b"tree.tar is damaged; pin it again" in offline.stderr
    assert b"(damaged" in product.run("cache", "info").stdout
    assert "tree.tar is damaged; pin it again" in product.fails("cache", "verify")
    shutil.rmtree(product.home / "copy", ignore_errors=True)
    mounted = product.mount("tree.tar")
    assert model.differences(mounted.path, TREE) == []
    product.run("pin", mounted.path)
    product.run("cache", "verify")
