"""What was synced survives a power cut. FSMOUNT_EDIT_SEEDS=200 makes it a long run."""

import mmap
import os
import random
from functools import partial

import pytest

from tests.support import model
from tests.support.disk import Disk
from tests.support.model import File
from tests.support.output_service import OutputsMount

SEEDS = int(os.environ.get("FSMOUNT_EDIT_SEEDS", "2"))
ROUNDS = 5


@pytest.fixture
def disk(stack, tmp_path):
    return stack(Disk(tmp_path / "disk", 16 << 20))


def write(path, offset, data, flags=0, then=lambda _: None):
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | flags)
    try:
        os.pwrite(descriptor, data, offset)
        then(descriptor)
    finally:
        os.close(descriptor)


def write_mapped(path, offset, data):
    if len(path.read_bytes()) < offset + len(data):  # A page fault would hold up the test's server.
        os.truncate(path, offset + len(data))
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[offset : offset + len(data)] = data
        mapped.flush()


def sync_directory(path):
    descriptor = os.open(path, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


SYNCED_WRITES = {
    "fsync": partial(write, then=os.fsync),
    "fdatasync": partial(write, then=os.fdatasync),
    "O_SYNC": partial(write, flags=os.O_SYNC),
    "O_DSYNC": partial(write, flags=os.O_DSYNC),
    "msync": write_mapped,
}


@pytest.mark.parametrize("is_stub", [False, True])
def test_the_first_write_to_a_file_of_the_tree(disk, mount, server, is_stub):
    """A cut follows each, as any later sync would take the earlier ones along."""
    tree = {name.encode(): {b"file": File(b"0123456789" + name.encode())} for name in SYNCED_WRITES}
    options = {"source": server.publish(tree), "edits": disk / "new/edits"}
    mounted = mount(**options)
    for name, synced_write in SYNCED_WRITES.items():
        if is_stub:
            os.chmod(mounted / name / "file", 0o600)
            sync_directory(mounted / name)
        synced_write(mounted / name / "file", 2, b"mine")
        disk.cut_power(mounted)
        mounted = mount(**options)
        assert (mounted / name / "file").read_bytes() == b"01mine6789" + name.encode()


def test_the_kernels_overlay_in_a_new_directory(disk, mount):
    mounted = mount("kernel", edits=disk / "new/edits")
    SYNCED_WRITES["fsync"](mounted / "dir/c", 0, b"tea")
    disk.cut_power(mounted)
    assert (mount("kernel", edits=disk / "new/edits") / "dir/c").read_bytes() == b"tea\n"


def test_a_write_to_a_staged_output(disk, product, server):
    outputs = OutputsMount(product, server.remote, "--writable", disk / "outputs")
    server.add_blob(b"0123456789")
    (build := outputs.start()).stage({"bin/out": b"0123456789"})
    sync_directory(build / "bin")
    SYNCED_WRITES["fdatasync"](build / "bin/out", 2, b"mine")
    disk.cut_power(outputs.daemon)
    outputs.mount()
    assert (build / "bin/out").read_bytes() == b"01mine6789"


class Editor:
    """Makes random edits, and knows which paths a power cut has to leave as they are."""

    def __init__(self, top, files, generator):
        self.top, self.files, self.generator = top, files, generator
        self.unsynced = set()
        self.touched = set()

    def step(self):
        choice = self.generator.choice
        path, is_synced = choice(sorted(self.files)), self.generator.random() < 0.7
        choice((self.write, self.write, self.create, self.rename, self.move, self.remove))(
            path, is_synced
        )

    def write(self, path, is_synced):
        old, data = self.files[path], self.generator.randbytes(self.generator.choice((4, 5000)))
        offset = self.generator.randint(0, len(old))
        way = self.generator.choice(list(SYNCED_WRITES.values())) if is_synced else write
        way(self.top / path, offset, data)
        self.files[path] = old[:offset] + data + old[offset + len(data) :]
        self.touched.add(path)
        if not is_synced:
            self.unsynced.add(path)

    def create(self, beside, is_synced):
        path = self.free_name(beside)
        (self.top / path).touch()
        self.files[path] = b""
        self.note_names([path], [os.path.dirname(path)], is_synced)
        self.write(path, is_synced)

    def rename(self, path, is_synced):
        other = self.generator.choice(sorted(self.files))
        self.rename_to(path, self.generator.choice((other, self.free_name(other))), is_synced)

    def move(self, path, is_synced):
        self.rename_to(folder := os.path.dirname(path), self.free_name(folder), is_synced)

    def rename_to(self, old, new, is_synced):
        os.rename(self.top / old, self.top / new)
        moved = {p: new + p[len(old) :] for p in self.files if f"{p}/".startswith(f"{old}/")}
        self.files |= {to: self.files.pop(path) for path, to in moved.items()}
        self.unsynced |= {to for path, to in moved.items() if path in self.unsynced}
        self.note_names([*moved, *moved.values()], map(os.path.dirname, (old, new)), is_synced)

    def remove(self, path, is_synced):
        os.unlink(self.top / path)
        del self.files[path]
        self.note_names([path], [os.path.dirname(path)], is_synced)

    def note_names(self, paths, directories, is_synced):
        self.touched.update(paths)
        if not is_synced:
            self.unsynced.update(paths)
            return
        for directory in directories:
            sync_directory(self.top / directory)

    def free_name(self, beside):
        return os.path.join(os.path.dirname(beside), self.generator.randbytes(3).hex())

    def check(self):
        """Only what was touched is read, so that the rest stays out of the cache."""
        for path in self.touched:
            found = (self.top / path).read_bytes() if (self.top / path).exists() else None
            assert path in self.unsynced or found == self.files.get(path), path
            self.files.pop(path, None)
            self.files |= {} if found is None else {path: found}
        self.touched.clear()
        self.unsynced.clear()


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_edits_with_random_syncs(disk, mount, server, seed):
    generator = random.Random(seed)

    def folder():
        return {b"%d" % n: File(generator.randbytes(generator.choice((9, 9000)))) for n in range(4)}

    tree = {b"top%d" % n: folder() | {b"inner": folder()} for n in range(5)}
    options = {"source": server.publish(tree), "edits": disk / "edits"}
    mounted = mount(**options)
    files = {path.decode(): data for path, data in model.files(tree).items()}
    editor = Editor(mounted.path, files, generator)
    for _ in range(ROUNDS):
        for _ in range(generator.randint(1, 8)):
            editor.step()
        disk.cut_power(mounted)
        mounted = mount(**options)
        editor.check()
    found = model.files(model.read_entry(mounted.path))
    assert {path.decode(): data for path, data in found.items()} == editor.files
