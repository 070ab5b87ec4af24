"""The reference model: a tree is a dict from names to `File`, `Link` or another such dict."""

import os
import random
import stat
from dataclasses import dataclass, field

KIB, MIB = 1 << 10, 1 << 20


@dataclass(frozen=True)
class File:
    data: bytes = field(repr=False)
    executable: bool = False


@dataclass(frozen=True)
class Link:
    target: bytes


def noise(size, seed=0):
    return random.Random(f"{seed} {size}").randbytes(size)


def walk(tree, prefix=b""):
    for name, entry in tree.items():
        yield prefix + name, entry
        if isinstance(entry, dict):
            yield from walk(entry, prefix + name + b"/")


def files(tree):
    return {path: entry.data for path, entry in walk(tree) if isinstance(entry, File)}


def restricted(tree, *, links=True, modes=True, empty_directories=True, raw_names=True):
    """What is left of `tree` in a format that cannot hold everything."""
    features = {
        "links": links,
        "modes": modes,
        "empty_directories": empty_directories,
        "raw_names": raw_names,
    }
    result = {}
    for name, entry in tree.items():
        if isinstance(entry, dict):
            entry = restricted(entry, **features)
        elif isinstance(entry, File) and not modes:
            entry = File(entry.data, executable=True)
        is_raw = name.decode(errors="replace").encode() != name
        if (
            (links or not isinstance(entry, Link))
            and (empty_directories or entry != {})
            and (raw_names or not is_raw)
        ):
            result[name] = entry
    return result


def write(tree, directory):
    os.makedirs(directory, exist_ok=True)
    for path, entry in walk(tree):
        path = os.path.join(os.fsencode(directory), path)
        if isinstance(entry, dict):
            os.mkdir(path)
        elif isinstance(entry, Link):
            os.symlink(entry.target, path)
        else:
            with open(path, "wb") as file:
                file.write(entry.data)
            os.chmod(path, 0o755 if entry.executable else 0o644)
    return directory


def read_entry(path):
    status = os.lstat(path)
    if stat.S_ISLNK(status.st_mode):
        link = Link(os.readlink(os.fsencode(path)))
        assert status.st_size == len(link.target)
        return link
    if stat.S_ISDIR(status.st_mode):
        names = sorted(os.listdir(os.fsencode(path)))
        assert len(names) == len(set(names))
        return {name: read_entry(os.path.join(os.fsencode(path), name)) for name in names}
    with open(path, "rb") as file:
        data = file.read()
    assert status.st_size == len(data)
    return File(data, bool(status.st_mode & stat.S_IXUSR))


def differences(directory, tree):
    """The paths at which `directory` differs from `tree`; shorter to print than either."""

    def flat(root):
        return {path: isinstance(entry, dict) or entry for path, entry in walk(root)}

    actual, expected = flat(read_entry(directory)), flat(tree)
    return sorted(path for path in {*actual, *expected} if actual.get(path) != expected.get(path))


def random_tree(seed, depth=3):
    """A tiny alphabet makes names and contents collide."""
    generator = random.Random(seed)
    tree = {}
    for _ in range(generator.randrange(2, 8)):
        name = b"n" + bytes(generator.choices(b"ab.- ", k=generator.randrange(3)))
        kind = generator.random()
        if kind < 0.35 and depth:
            tree[name] = random_tree(generator.random(), depth - 1)
        elif kind < 0.45:
            tree[name] = Link(generator.choice([b"n", b"../na", b"."]))
        else:
            size = generator.choice([0, 1, 3, 4096, 4097, 70_000])
            tree[name] = File(noise(size, generator.randrange(2)), generator.random() < 0.3)
    return tree


def awkward_tree():
    """Everything that a source has to carry, where its format can."""
    deep = {b"bottom": File(b"deep")}
    for _ in range(40):
        deep = {b"d": deep}
    sizes = (0, 1, 4095, 4096, 128 * KIB + 1, MIB - 1, MIB, MIB + 1, 2 * MIB, 5 * MIB + 7)
    names = ("with space", "new\nline", "tab\t", "back\\slash", "co:lon", "é€😀", "-dash", "...")
    return {
        b"sizes": {b"%d" % size: File(noise(size)) for size in sizes},
        b"names": {
            name: File(name)
            for name in (*map(str.encode, names), b"Case", b"case", b"x" * 255, b"\xff\xfe raw")
        },
        b"twins": {b"one": File(b"same"), b"two": File(b"same"), b"three": {b"one": File(b"same")}},
        b"zeros": File(bytes(3 * MIB)),
        b"empty": {},
        b"deep": deep,
        b"many": {b"%d%s" % (n, b"-" * (n % 50)): File(b"%d" % n) for n in range(400)},
        b"run.sh": File(b"#!/bin/sh\necho ran\n", executable=True),
        b"links": {
            b"relative": Link(b"../run.sh"),
            b"directory": Link(b"../twins"),
            b"absolute": Link(b"/nowhere/at/all"),
            b"dangling": Link(b"gone"),
        },
        b"random": {b"%d" % seed: random_tree(seed) for seed in range(6)},
    }


def source_tree(directories=20, files_each=50, size=4 * KIB):
    """Like a checkout: many small, different files, two levels down."""
    tree = {}
    for number in range(directories):
        leaf = {b"f%03d" % n: File(noise(size, (number, n))) for n in range(files_each)}
        tree.setdefault(b"part%d" % (number % 4), {})[b"d%03d" % number] = leaf
    return tree
