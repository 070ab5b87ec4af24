"""Input just past each stated limit is refused, under a cap on memory and on processor time."""

import gzip
import lzma
import struct
import tarfile

import pytest
import zstandard

from tests.sources.archives.test_formats import tar_of
from tests.support.environment import FSMOUNT
from tests.support.model import MIB
from tests.support.product import Product

BLOCK = "d41d8cd98f00b204e9800998ecf8427e+0"


@pytest.fixture
def capped(tmp_path, stack):
    def make(mebibytes):
        program = tmp_path / "capped"
        program.write_text(
            f'#!/bin/sh\nexec prlimit --data={mebibytes * MIB} --cpu=30 "{FSMOUNT}" "$@"\n'
        )
        program.chmod(0o755)
        product = stack(Product(tmp_path / "home", program))
        product.environment["ARVADOS_KEEP_SERVICES"] = "http://127.0.0.1:1"  # Never asked.
        return product

    return make


def with_headers(headers, size=0):
    info = tarfile.TarInfo("file")
    info.pax_headers, info.size = headers, size
    return info.tobuf(tarfile.PAX_FORMAT)


def long_header():
    info = tarfile.TarInfo("././@LongLink")
    info.type, info.size = b"L", 17 * MIB
    return info.tobuf()


def many_holes():
    headers = {"GNU.sparse.major": "1", "GNU.sparse.realsize": "9"}
    return with_headers(headers, 512) + b"1048577\n".ljust(2048, b"\0")


def greedy_xz():
    filters = [{"id": lzma.FILTER_LZMA2, "dict_size": 4096}]
    packed = bytearray(lzma.compress(tar_of(("a", b"b")), filters=filters))
    packed[16] = 38  # A dictionary of 2 GiB.
    packed[20:24] = struct.pack("<I", gzip.zlib.crc32(packed[12:20]))
    return packed


def huge_zip_index(file):
    size = 257 * MIB
    file.write(b"PK\x03\x04")
    file.seek(4 + size)
    file.write(struct.pack("<4s4H2LH", b"PK\x05\x06", 0, 0, 1, 1, size, 4, 0))


FILES = {
    "name": ("a.tar", lambda: tar_of(("n" * 1025, b"")), "longer than 1024 bytes"),
    "target": ("a.tar", lambda: tar_of(("l", b"2", "t" * 4096)), "target of a symlink"),
    "members": (
        "a.tar",
        lambda: tar_of(*((f"{n}/" + "d/" * 1000 + "f", b"") for n in range(2000))),
        "more than 2,000,000 members",
    ),
    "expansion": ("a.tar", lambda: with_headers({"size": str(9 << 30)}), "expands past the limit"),
    "header": ("a.tar", long_header, "past the limit of 16 MiB"),
    "holes": ("a.tar", many_holes, "more than 1,048,576 holes"),
    "xz": ("a.tar.xz", greedy_xz, "emory"),
    "zip index": ("a.zip", huge_zip_index, "past the limit of 256 MiB"),
    "manifest": ("manifest:m", lambda file: file.truncate(513 * MIB), "larger than the limit"),
    "block": (
        "manifest:m",
        lambda: f". {'a' * 32}+67108865 0:1:a\n".encode(),
        "larger than 64 MiB",
    ),
    "nesting": ("manifest:m", lambda: f". {BLOCK} 0:0:{'d/' * 1025}f\n".encode(), "nested deeper"),
    "config": ("--config=c", lambda: b"#" * (MIB + 1), "larger than the limit"),
    "config nesting": ("--config=c", lambda: b"a = " + b"[" * 500_000, "nested too deeply"),
    "sources": (
        "--config=c",
        lambda: b"[sources]\n" + b"".join(b's%d = "x"\n' % n for n in range(1001)),
        "at most 1000 sources",
    ),
}


@pytest.mark.parametrize("limit", FILES)
def test_a_file_past_a_limit(capped, limit):
    source, make, cause = FILES[limit]
    product = capped(1000 if limit == "members" else 250)
    with open(product.home / source.replace("=", ":").rpartition(":")[2], "wb") as file:
        make(file) if make.__code__.co_argcount else file.write(make())
    assert cause in product.mount_fails(source)


@pytest.mark.parametrize(("scheme", "size"), [("cas", 128 * MIB + 1), ("tree", 256 * MIB + 1)])
def test_a_message_past_its_limit(capped, server, scheme, size):
    source = f"{scheme}:{'a' * 64}/{size}"
    assert "larger than the limit" in capped(400).mount_fails(source, "--remote", server.remote)
    assert not server.requests["Read"]


def test_an_archive_that_expands_to_several_times_the_cap_is_mounted(capped):
    product, size = capped(250), 768 * MIB
    with zstandard.open(product.home / "zeros", "wb") as file:
        file.write(with_headers({}, size))
        for _ in range(size // MIB + 1):
            file.write(bytes(MIB))
    assert product.run("ls", "-l", "zeros").stdout.split()[1] == b"%d" % size
