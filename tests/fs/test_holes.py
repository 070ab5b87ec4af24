import errno
import mmap
import os
import subprocess

import pytest

from tests.support import model
from tests.support.archives import shell
from tests.support.environment import LOOPBACK
from tests.support.file_server import FileServer
from tests.support.model import MIB
from tests.support.served import Served

SIZE = 32 * MIB
RUNS = {0: b"first", 5 * MIB + 4000: model.noise(9000), SIZE - 70_000: b"last"}
CONTENT = bytearray(SIZE)
for at, data in RUNS.items():
    CONTENT[at : at + len(data)] = data
LITTLE = 256 << 10


def room(path):
    return path.stat().st_blocks * 512


def read_by_seeking(path):
    """Reads only what SEEK_DATA and SEEK_HOLE call data. Returns the content and the bytes read."""
    with open(path, "rb", buffering=0) as file:
        content, end, total = bytearray(os.fstat(file.fileno()).st_size), 0, 0
        while True:
            try:
                start = file.seek(end, os.SEEK_DATA)
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                return content, total
            end = file.seek(start, os.SEEK_HOLE)
            content[start:end] = os.pread(file.fileno(), end - start, start)
            total += end - start


@pytest.fixture
def source(product):
    (folder := product.home / "source").mkdir()
    with open(folder / "sparse", "wb") as file:
        file.truncate(SIZE)
        for offset, piece in RUNS.items():
            os.pwrite(file.fileno(), piece, offset)
    with open(folder / "empty", "wb") as file:
        file.truncate(MIB)
    (folder / "dense").write_bytes(bytes(MIB))
    return folder


def test_holes_survive_reading_copying_and_editing(product, source, kind_options):
    shell("tar -S -cf a.tar -C source .", product.home, "tar")
    mounted = product.mount("a.tar", *kind_options)
    os.listdir(mounted.path)
    assert 0 < room(mounted / "sparse") < LITTLE
    assert room(mounted / "empty") == 512
    assert read_by_seeking(mounted / "empty") == (bytes(MIB), 0)
    assert read_by_seeking(mounted / "dense") == (bytes(MIB), room(mounted / "dense"))
    script = 'cp -r "$0" copy; mkdir out; tar -S -cf b.tar -C "$0" .; tar -xf b.tar -C out'
    subprocess.run(["sh", "-ec", script, mounted.path], cwd=product.home, check=True)
    for copy in product.home / "copy/sparse", product.home / "out/sparse":
        assert (copy.read_bytes() == CONTENT, room(copy) < LITTLE) == (True, True)
    expected = CONTENT
    if kind_options:
        with open(mounted / "sparse", "ab") as file:
            file.write(b"more")
        expected = CONTENT + b"more"
        # The kernel's overlay copies a whole MiB wherever it finds data.
        assert room(product.home / "edits/upper/sparse") < (
            4 * MIB if "kernel" in kind_options else LITTLE
        )
    content, total = read_by_seeking(mounted / "sparse")
    assert (content == expected, total < 4 * MIB) == (True, True)


@pytest.mark.parametrize(
    "options", ["", "--format=pax --sparse-version=0.0", "--format=pax --sparse-version=1.0 -z"]
)
def test_get_keeps_the_holes_of_a_directory_and_of_each_kind_of_tar(product, source, options):
    if options:
        shell(f"tar -S {options} -cf a.tar -C source .", product.home, "tar")
    product.run("get", "a.tar" if options else source, "--output", "out")
    out = product.home / "out"
    assert (out / "sparse").read_bytes() == CONTENT
    assert (out / "empty").read_bytes() == bytes(MIB)
    assert room(out / "sparse") + room(out / "empty") < LITTLE
    assert room(out / "dense") >= MIB


def test_a_directorys_revision_does_not_depend_on_its_holes(product, source):
    mounted = product.mount(source)
    [before] = mounted.status()["sources"].values()
    assert room(mounted / "empty") < MIB
    times = (source / "empty").stat()
    (source / "empty").write_bytes(bytes(MIB))
    os.utime(source / "empty", ns=(times.st_atime_ns, times.st_mtime_ns))
    [after] = product.mount(source).status()["sources"].values()
    assert after["revision"] == before["revision"]


def test_what_was_written_to_a_mapping_of_a_hole_is_data(product, source):
    mounted = product.mount(source, "--writable", "edits", "--overlay", "daemon")
    for name in "empty", "new":
        with open(mounted / name, "a+b") as file:
            if name == "new":
                file.truncate(MIB)
            with mmap.mmap(file.fileno(), 0) as mapped:
                mapped[500_000:500_004] = b"data"
                assert room(mounted / name) > 0
                assert os.lseek(file.fileno(), 0, os.SEEK_DATA) == 500_000 // 4096 * 4096
    assert mounted.status()["errors"] == 0


def test_holes_come_through_a_server(product, source, stack):
    shell("tar -S -czf a.tar.gz -C source .", product.home, "tar")
    url = stack(FileServer()).add("a.tar.gz", (product.home / "a.tar.gz").read_bytes())
    served = stack(Served(product, "--allow-origin", LOOPBACK))
    product.run("get", url, "--remote", served.remote, "--output", "out")
    copy = product.home / "out/sparse"
    assert (copy.read_bytes() == CONTENT, room(copy) < LITTLE) == (True, True)
