"""ls, cat and get."""

import os
import subprocess
import tarfile

import pytest

from tests.support import model
from tests.support.model import File, Link

TREE = {
    b"d": {b"run": File(b"12345", executable=True), b"up": Link(b"../\xff")},
    b"\xff": File(b"raw"),
    b"big": File(model.noise(3 * model.MIB)),
    b"loop": Link(b"loop"),
    b"out": Link(b"/etc/passwd"),
    b"parent": Link(b".."),
}


@pytest.fixture
def source(server):
    return server.publish(TREE)


def test_ls(product, source):
    assert product.run("ls", *source).stdout == b"big\nd\nloop\nout\nparent\n\xff\n"
    assert product.run("ls", *source, "-R").stdout.split()[1:4] == [b"d", b"d/run", b"d/up"]
    assert [
        line.split() for line in product.run("ls", *source, "/d/", "-l").stdout.splitlines()
    ] == [
        [b"-rwxr-xr-x", b"5", b"run"],
        [b"lrwxrwxrwx", b"4", b"up", b"->", b"../\xff"],
    ]


def test_ls_escapes_names_on_a_terminal(product, server):
    ours, theirs = os.openpty()
    product.popen("ls", *server.publish({b"\x1b[2J\xff": File(b"")}), stdout=theirs).wait()
    assert os.read(ours, 100) == b"\\x1b[2J\\xff\r\n"
    os.close(ours)
    os.close(theirs)


def test_cat_follows_links_inside_the_tree_only(product, source):
    assert product.run("cat", *source, "d/up").stdout == b"raw"
    for path, cause in (
        ("out", "leads out of the tree"),
        ("parent/x", "leads out of the tree"),
        ("loop", "too many levels"),
        ("d", "is a directory"),
        ("absent", "no such file"),
        ("big/x", "not a directory"),
    ):
        assert cause in product.fails("cat", *source, path)


def test_cat_into_a_closed_pipe_is_quiet(product, source):
    with product.popen(
        "cat", *source, "big", stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as cat:
        cat.stdout.close()
        assert cat.stderr.read() == b""


def test_get_never_overwrites_and_never_leaves_a_part(product, server, source):
    product.run("get", *source, "d/run")
    assert model.read_entry(product.home / "run") == TREE[b"d"][b"run"]
    assert "already exists" in product.fails("get", *source, "big", "-o", "run")
    del server.blobs[server.hash_of(b"raw")]
    assert "NOT_FOUND" in product.fails("get", *source, "-o", "copy")
    assert sorted(os.listdir(product.home)) == [".cache", "run"]


def test_get_keeps_the_mode_and_time_of_a_directory(product):
    directory = tarfile.TarInfo("d")
    directory.type, directory.mode, directory.mtime = tarfile.DIRTYPE, 0o750, 1_600_000_000
    with tarfile.open(product.home / "a.tar", "w") as archive:
        archive.addfile(directory)
        archive.addfile(tarfile.TarInfo("d/file"))
    product.run("get", "a.tar", "-o", "copy")
    status = (product.home / "copy/d").stat()
    assert (status.st_mode & 0o777, status.st_mtime) == (0o750, 1_600_000_000)


def test_a_file_url_need_not_be_utf8(product):
    folder = model.write({b"a": model.File(b"1")}, product.home / os.fsdecode(b"caf\xe9"))
    for url in (f"file://{folder}", folder.as_uri()):
        assert product.run("cat", url, "a").stdout == b"1"
    assert "NUL" in product.fails("ls", "file:///a%00b")
