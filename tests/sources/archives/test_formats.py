"""A mounted archive equals what tar or unzip extracts from it."""

import gzip
import io
import os
import stat
import subprocess
import sys
import tarfile
import zipfile

import pytest
import zstandard

from tests.support import model
from tests.support.file_server import FileServer
from tests.support.git import Repository
from tests.support.model import MIB, File, Link, noise

TREE = {
    b"top": {
        b"plain": File(noise(70_000)),
        b"run": File(b"#!/bin/sh\n", executable=True),
        b"empty": {},
        b"link": Link(b"plain"),
        b"n" * 90: {b"m" * 90: File(b"a long path")},
        "é😀".encode(): File(b"unicode"),
    }
}


def tar_of(*members):
    """Each is a name, and bytes or a type and target."""
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w") as archive:
        for name, *rest in members:
            info = tarfile.TarInfo(name)
            info.mode = 0o755
            if len(rest) == 1:
                info.size = len(rest[0])
            else:
                info.type, info.linkname = rest
            archive.addfile(info, io.BytesIO(rest[0]) if len(rest) == 1 else None)
    return output.getvalue()


def zip_of(members, method=zipfile.ZIP_DEFLATED):
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return output.getvalue()


def assert_equals_extraction(product, archive, source=None):
    extracted = product.new_mount_point()
    command = ["unzip", "-qo"] if zipfile.is_zipfile(archive) else ["tar", "-xpf"]
    subprocess.run(
        [*command, archive], cwd=extracted, check=True, env=product.environment | {"TZ": "UTC"}
    )
    mounted, tree = product.mount(source or archive), model.read_entry(extracted)
    assert tree
    assert model.differences(mounted.path, tree) == []
    for path in model.files(tree):
        ours, theirs = os.stat(mounted / path), os.stat(extracted / os.fsdecode(path))
        assert stat.S_IMODE(ours.st_mode) == stat.S_IMODE(theirs.st_mode), path
        assert ours.st_mtime_ns == theirs.st_mtime_ns, path


@pytest.fixture
def tree(product):
    folder = model.write(TREE, product.home / "tree")
    os.link(folder / "top/plain", folder / "top/hard")
    os.chmod(folder / "top/plain", 0o640)
    return folder


@pytest.mark.parametrize(
    "options",
    [
        "--format=ustar --gzip",
        "--format=gnu --bzip2",
        "--format=posix --xz",
        "--format=gnu --sparse --zstd",
        "--format=posix --sparse --sparse-version=0.0",
        "--format=posix --sparse --sparse-version=0.1",
        "--format=posix --sparse --sparse-version=1.0",
    ],
)
def test_what_tar_makes_whatever_it_is_called(product, tree, options):
    with open(tree / "top/sparse", "wb") as file:
        for number in range(60):
            file.seek(number * 40_000)
            file.write(b"data")
        file.truncate(4 * MIB)
    if "ustar" not in options:
        model.write({b"\xff raw" + b"x" * 200: Link(b"t" * 300)}, tree)
        os.utime(tree / "top/run", (0, -86400.5))
    archive = product.home / "download"
    subprocess.run(["tar", *options.split(), "-cf", archive, "."], cwd=tree, check=True)
    assert_equals_extraction(product, archive)


def test_odd_paths_repeated_names_and_links(product):
    archive = product.home / "odd.tar"
    archive.write_bytes(
        tar_of(
            ("./a//b/./implied", b"first"),
            ("/absolute/file", b"stripped"),
            ("hard", tarfile.LNKTYPE, "./a/b/implied"),
            ("a/b/implied", b"second"),
            ("a/", tarfile.DIRTYPE, ""),
            ("was-a-file", b"x"),
            ("was-a-file", tarfile.DIRTYPE, ""),
            ("inward", tarfile.SYMTYPE, "a/b"),
            ("inward/through", b"lands in a/b"),
            ("hard-to-link", tarfile.LNKTYPE, "inward"),
            (".", tarfile.DIRTYPE, ""),
        )
    )
    assert_equals_extraction(product, archive)


def test_several_zstd_frames_end_to_end(product):
    packed = subprocess.check_output(["pzstd", "-1", "-p2"], input=tar_of(("a", noise(5 * MIB))))
    (product.home / "a").write_bytes(packed)
    assert product.run("cat", "a").stdout == noise(5 * MIB)


def test_several_gzip_streams_end_to_end(product):
    data, archive = tar_of(("a", noise(50_000)), ("b", b"last")), product.home / "a.tgz"
    archive.write_bytes(gzip.compress(data[:20_000]) + gzip.compress(data[20_000:]) + bytes(99))
    assert_equals_extraction(product, archive)


@pytest.mark.parametrize("options", ["-ry", "-ry0", "-ry -fz", "-ry -Z bzip2", "-ryD"])
def test_what_zip_makes(product, tree, stack, options):
    archive = product.home / "a.jar"
    subprocess.run(["zip", "-q", *options.split(), archive, "."], cwd=tree, check=True)
    assert_equals_extraction(product, archive)
    url = stack(FileServer()).add("a.jar", archive.read_bytes())
    assert_equals_extraction(product, archive, url)


@pytest.mark.parametrize("name", ["a.tar.gz", "a.zip"])
def test_what_git_archive_makes(product, name):
    repository = Repository(product.home / "repo.git")
    repository.commit(TREE)
    repository.git("archive", "--prefix=v1/", "--output", product.home / name, "HEAD")
    mounted = product.mount(name)
    expected = {b"v1": model.restricted(TREE, empty_directories=False)}
    assert model.differences(mounted.path, expected) == []


def test_a_wheel_that_pip_makes(product):
    project = {
        b"pyproject.toml": File(b'[project]\nname = "one"\nversion = "1"\n'),
        b"one.py": File(b""),
    }
    command = [
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "-q",
        "--no-build-isolation",
        "--no-index",
        ".",
    ]
    folder = model.write(project, product.home / "project")
    subprocess.run(command, cwd=folder, check=True)
    assert_equals_extraction(product, next(folder.glob("*.whl")))


def test_a_zip_from_windows_and_one_with_lzma(product):
    data = bytearray(zip_of({"dir\\caf_.txt": b"x"}).replace(b"caf_", b"caf\x82"))
    data[data.index(b"PK\x01\x02") + 5] = 0  # Made on MS-DOS.
    (product.home / "dos.zip").write_bytes(data)
    assert product.run("ls", "-R", "dos.zip").stdout.decode() == "dir\ndir/café.txt\n"
    (product.home / "lzma.zip").write_bytes(zip_of({"a": b"text" * 999}, zipfile.ZIP_LZMA))
    assert product.run("cat", "lzma.zip").stdout == b"text" * 999


@pytest.mark.parametrize(
    "data", [b"", b"text", bytes(5000), gzip.compress(noise(MIB), mtime=0)], ids=lambda d: len(d)
)
def test_any_other_file_is_a_directory_that_holds_it(product, stack, data):
    url = stack(FileServer()).add("some%20data.gz", data)
    assert model.differences(product.mount(url).path, {b"some data.gz": File(data)}) == []


def sparse_bomb():
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w") as archive:
        info = tarfile.TarInfo("bomb")
        info.pax_headers = {"GNU.sparse.size": str(1 << 50), "GNU.sparse.map": "0,0"}
        archive.addfile(info)
    return output.getvalue()


WHOLE = tar_of(("a", noise(40_000)), ("b", noise(512)))
ZIP = zip_of({"a": noise(9000), "b": b"b"})
REFUSED = {
    "dots": (tar_of(("a/../../b", b"x")), "would leave the tree"),
    "zip dots": (zip_of({"../b": b"x"}), "would leave the tree"),
    "symlink": (
        tar_of(("l", tarfile.SYMTYPE, "/tmp"), ("l/x", b"x")),
        "leave the tree by a symlink",
    ),
    "hard link": (tar_of(("l", tarfile.LNKTYPE, "/etc/passwd")), "not an earlier file"),
    "clash": (tar_of(("a/b", b"x"), ("a", b"x")), "both a file and a directory"),
    "deep": (tar_of(("d/" * 2000 + "x", b"x")), "nested deeper"),
    "cut in a file": (WHOLE[:30_000], "truncated"),
    "cut at a header": (WHOLE[:40_960], "truncated"),
    "cut gzip": (gzip.compress(WHOLE)[:-4], "truncated"),
    "cut early": (gzip.compress(WHOLE)[:40], "truncated"),
    "cut zstd": (zstandard.ZstdCompressor(write_checksum=True).compress(WHOLE)[:-4], "zstd data"),
    "cut zip": (ZIP[:-30], "truncated"),
    "bad header": (WHOLE[:40_960] + b"x" + WHOLE[40_961:], "at byte 40960 is damaged"),
    "bad crc": (ZIP[:5000] + b"flip" + ZIP[5004:], "fails its CRC check"),
    "page": (b"\n<!DOCTYPE html><title>Sign in</title>", "is an HTML page"),
    "bomb": (sparse_bomb(), "expands past the limit"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_bad_archive_is_refused_with_its_cause(product, case):
    data, cause = REFUSED[case]
    (product.home / "bad.tar.gz").write_bytes(data)
    assert cause in product.mount_fails("bad.tar.gz")
