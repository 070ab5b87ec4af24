"""Formats beyond tar and zip, and compressors that run as programs."""

import hashlib
import json
import os

import pytest

from tests.support import model
from tests.support.archives import UNPACK, ar_of, described, newc_of, shell
from tests.support.environment import LOOPBACK, shared_file
from tests.support.file_server import FileServer
from tests.support.model import MIB, File, Link, noise
from tests.support.served import Served

TREE = {
    b"usr": {
        b"data": File(noise(70_000)),
        b"run": File(b"#!/bin/sh\n", executable=True),
        b"empty": {},
        b"link": Link(b"data"),
        "é".encode() + b"n" * 110: File(b""),
    }
}
COMPRESSORS = {
    "br": "brotli -1",
    "lz": "lzip",
    "lz4": "lz4",
    "lzma": "xz --format=lzma",
    "lzo": "lzop",
    "xz": "xz --lzma2=dict=384MiB,mf=hc3",
    "Z": "compress -f",
    "zst": "zstd -1 --long=30",
}
SPEC = (
    "Name: a\nVersion: 1\nRelease: 1\nSummary: a\nLicense: none\nBuildArch: noarch\nAutoReq: no\n"
    "%description\n%install\ncp -a %{_sourcedir}/usr %{buildroot}\n%files\n/usr\n"
)
ON_REQUEST = {
    "a.7z": ("7z", "7z a -snl ../a.7z usr"),
    "a.iso": ("bsdtar", "bsdtar --format=iso9660 -cf ../a.iso usr"),
    "a.cpio": ("cpio", "find usr | cpio -o -H newc >../a.cpio"),
    "crc.cpio.lz4": ("cpio lz4", "find usr | cpio -o -H crc | lz4 >../crc.cpio.lz4"),
    "odc": ("cpio", "find usr | cpio -o -H odc >../odc"),
    "bin": ("cpio", "find usr | cpio -o -H bin >../bin"),
    "setup.exe": ("zip", "zip -ry ../a.zip usr; cat /bin/sh ../a.zip >../setup.exe"),
    "a.deb": (
        "dpkg-deb",
        "cp -a . ../p; mkdir ../p/DEBIAN; printf 'Package: a\nVersion: 1\nArchitecture: all\n'"
        " >../p/DEBIAN/control; dpkg-deb -Zxz -b ../p ../a.deb",
    ),
    "a.rpm": (
        "rpmbuild",
        f"printf %s '{SPEC}' >../spec; export HOME=$PWD/..; rpmbuild -bb -D \"_sourcedir $PWD\""
        " -D '__os_install_post %{nil}' ../spec; mv ../rpmbuild/RPMS/*/*.rpm ../a.rpm",
    ),
}


@pytest.fixture
def tree(product):
    folder = model.write(TREE, product.home / "tree")
    os.link(folder / "usr/data", folder / "usr/hard")
    return folder


def assert_shows(product, tree, *source):
    mounted = product.mount(*source)
    assert model.differences(mounted.path, model.read_entry(tree)) == []


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_a_compressed_tar_opens_by_default(product, stack, tree, suffix):
    command, archive = COMPRESSORS[suffix], product.home / f"a.tar.{suffix}"
    shell(f"tar c usr | {command} >{archive}", tree, needs=command.split()[0])
    assert_shows(product, tree, stack(FileServer()).add(archive.name, archive.read_bytes()))
    archive.write_bytes(archive.read_bytes()[:40_000])
    assert "cannot unpack" in product.fails("ls", archive)


def test_a_tar_is_found_behind_a_large_first_block(product, stack):
    (product.home / "a").write_bytes(noise(9 * MIB))
    shell("tar c a | lz4 -l >download", product.home, needs="lz4")
    url = stack(FileServer()).add("a.bin", (product.home / "download").read_bytes())
    assert product.run("cat", url).stdout == noise(9 * MIB)


def test_a_zip_after_a_large_program_opens_by_its_name(product, stack, tree):
    shell("zip -ry ../a.zip usr", tree)
    data = noise(3 * MIB) + (product.home / "a.zip").read_bytes()
    assert_shows(product, tree, stack(FileServer()).add("setup.zip", data))
    assert "is not an archive" in product.fails("ls", stack(FileServer()).add("b.zip", noise(MIB)))


@pytest.mark.parametrize("name", ON_REQUEST)
def test_other_formats_open_only_on_request(product, stack, tree, name):
    needs, script = ON_REQUEST[name]
    shell(script, tree, needs)
    data = (product.home / name).read_bytes()
    url = stack(FileServer()).add(name + ".bin", data)
    assert product.run("cat", url).stdout == data
    assert_shows(product, tree, url, *UNPACK)
    assert product.run("cat", url, "--offline").stdout == data
    if name != "setup.exe":  # Without its end, that is just a program.
        (product.home / name).write_bytes(data[: len(data.rstrip(b"\0")) * 3 // 4])
        assert "cannot unpack" in product.fails("ls", name, *UNPACK)


def test_a_static_library(product):
    long_name = "a_name_of_over_sixteen_bytes.o"
    shell(
        f"echo 'int f;' | gcc -xc -c - -o {long_name}; echo odd. >b; ar rcU a.a {long_name} b; "
        "mkdir x; cd x; ar xo ../a.a",
        product.home,
        needs="ar gcc",
    )
    assert described(product.mount("a.a", *UNPACK).path) == described(product.home / "x")
    (product.home / "bsd.a").write_bytes(ar_of(("#1/12", b"__.SYMDEF\0\0\0"), ("#1/4", b"a b\0x")))
    assert model.differences(product.mount("bsd.a", *UNPACK).path, {b"a b": File(b"x")}) == []


@pytest.mark.parametrize("holder", range(3))
def test_any_of_a_files_links_may_have_its_content_in_a_cpio(product, holder):
    members = [(name, 0o100644, b"x" * (name == "abc"[holder])) for name in "abc"]
    (product.home / "a").write_bytes(newc_of(*members))
    expected = dict.fromkeys([b"a", b"b", b"c"], File(b"x"))
    assert model.differences(product.mount("a", *UNPACK).path, expected) == []


@pytest.mark.parametrize(
    ("suffix", "command"), [("gz", "gzip"), ("xz", "xz"), ("zst", "zstd"), ("lz4", "lz4")]
)
def test_a_lone_compressed_file(product, suffix, command):
    shell(f"echo text | {command} >notes.txt.{suffix}", product.home, needs=command)
    mounted = product.mount(f"notes.txt.{suffix}", *UNPACK)
    assert model.differences(mounted.path, {b"notes.txt": File(b"text\n")}) == []


@pytest.mark.parametrize("size", [0, 10, 2 * MIB])
def test_what_is_no_archive_stays_a_file_on_request_too(product, size):
    (product.home / "a").write_bytes(noise(size))
    assert product.run("cat", "a", *UNPACK).stdout == noise(size)


def test_the_switch_is_true_or_false(product):
    shell("echo text | gzip >a.gz", product.home)
    assert product.run("ls", "a.gz", "-q", "unpack=false").stdout == b"a.gz\n"
    assert product.run("ls", "a.gz", "-q", "unpack=True").stdout == b"a\n"
    assert "true or false" in product.fails("ls", "a.gz", "-q", "unpack=maybe")


def test_the_server_unpacks_on_request(product, stack, tree):
    shell("7z a -snl ../a.7z usr; echo text | gzip >../a.gz", tree, needs="7z")
    origin, served = stack(FileServer()), stack(Served(product, "--allow-origin", LOOPBACK))
    remote = ("--remote", served.remote)
    url = origin.add("a.7z", (product.home / "a.7z").read_bytes())
    assert product.run("ls", url, *remote).stdout == b"a.7z\n"
    assert_shows(product, tree, url, *remote, *UNPACK)
    assert product.run("ls", url, *remote).stdout == b"a.7z\n"
    served.associate("Blob", served.upload((product.home / "a.7z").read_bytes()), "urn:a")
    assert_shows(product, tree, "urn:a", *remote, *UNPACK)
    for name in ("one", "two"):  # From a blob that it has already, whose name counts too.
        url = origin.add(f"{name}.gz", (product.home / "a.gz").read_bytes())
        served.fetched("Blob", url, q={"unpack": "true"})
        assert product.run("ls", url, *remote, *UNPACK).stdout.decode() == f"{name}\n"
        assert product.run("ls", url, *remote).stdout.decode() == f"{name}.gz\n"


@pytest.mark.parametrize(
    ("name", "script"),
    [("a.7z", "7z a -mx0 ../a.7z ."), ("a.cpio.lz4", "ls | cpio -o -H newc | lz4 >../a.cpio.lz4")],
)
def test_what_the_cache_has_evicted_is_unpacked_again(product, stack, name, script):
    files = {b"%d" % number: File(noise(2 * MIB, number)) for number in range(14)}
    tree = model.write(files, product.home / "tree")
    shell(script, tree, needs="7z cpio lz4")
    origin = stack(FileServer())
    url = origin.add(name, (product.home / name).read_bytes())
    assert_shows(product, tree, url, *UNPACK, "--cache-size", "16M")
    assert len(origin.requests) > 1


def test_a_missing_program_is_named_with_its_package(product, tree):
    shell("7z a ../a.7z usr; tar c usr | lz4 >../a.tar.lz4; lz4 <usr/run >../b.lz4", tree, "7z lz4")
    bare = {"PATH": str(product.new_mount_point())}
    for source in (["a.tar.lz4"], ["a.7z", *UNPACK]):
        assert "install the package libarchive-tools" in product.fails("ls", *source, env=bare)
    assert product.run("ls", "b.lz4", env=bare).stdout == b"b.lz4\n"
    assert b"package libarchive-tools" in product.run("doctor", env=bare, check=False).stdout


def summary(path):
    if path.is_symlink():
        return ["link", os.readlink(path)]
    return "dir" if path.is_dir() else hashlib.sha256(path.read_bytes()).hexdigest()


def test_other_projects_archives(product):
    folder = shared_file("data/archives")
    expected = json.loads((folder / "expected.json").read_text())
    sources = (
        f'[sources."{name}"]\nsource = "{folder / name}"\nqualifiers.unpack = "true"\n'
        for name in expected
    )
    (product.home / "all.toml").write_text("version = 1\n" + "".join(sources))
    mounted = product.mount("--config", "all.toml")
    for name, case in expected.items():
        root = mounted / name
        found = {str(path.relative_to(root)): summary(path) for path in root.rglob("*")}
        assert os.listdir(root) or not case["tree"], name
        assert found == case["tree"], name
