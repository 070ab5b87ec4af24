"""Tars and zips as other systems and older programs write them."""

import gzip
import io
import os
import stat
import struct
import tarfile
import zlib

import pytest

from cas.sources.archives.members import ByteStream, Kind
from cas.sources.archives.tar import tar_members
from cas.sources.archives.zip import TAIL_BYTES, entry_content, read_index
from tests.sources.archives.test_formats import tar_of
from tests.support.archives import described, raw_zip, shell, zip_end, zip_records
from tests.support.environment import LOOPBACK
from tests.support.file_server import FileServer
from tests.support.model import noise
from tests.support.served import Served

TIME = 1_620_000_000


def listed(data):
    return [entry.member for entry in read_index(data, len(data))]


def header(name, kind=tarfile.REGTYPE, size=0, mode=0o644, target=""):
    info = tarfile.TarInfo(name)
    info.type, info.size, info.mode, info.mtime, info.linkname = kind, size, mode, TIME, target
    return info.tobuf(tarfile.USTAR_FORMAT)


@pytest.mark.parametrize(
    ("codec", "names"),
    [
        ("cp932", ["予定表", "ソース.txt", "機能"]),
        ("cp932", ["sampleテスト.txt"]),
        ("cp866", ["Документы/отчёт.txt", "Привет.txt"]),
        ("cp866", ["readme_я.txt"]),
        ("cp950", ["許功蓋.txt"]),
        ("gbk", ["文档/说明.txt"]),
    ],
)
def test_names_in_an_unknown_code_page_keep_their_bytes(codec, names):
    raw = [name.encode(codec) for name in names]
    members = listed(raw_zip(*((name, b"x") for name in raw)))
    assert [(each.path, each.kind) for each in members] == [(name, Kind.FILE) for name in raw]


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("表\\ソ.txt".encode("cp932"), "表/ソ.txt".encode("cp932")),
        ("café\\Größe.txt".encode("cp437"), "café/Größe.txt".encode()),
        ("表\\ソ.txt".encode(), "表/ソ.txt".encode()),
    ],
)
def test_a_backslash_separates_unless_it_is_half_of_a_character(written, shown):
    assert listed(raw_zip((written, b"x")))[0].path == shown


@pytest.mark.parametrize(
    ("extra", "seconds"),
    [
        (struct.pack("<2H2I", 0x5855, 8, 1, TIME), TIME),
        (struct.pack("<2H2I4x", 0x000D, 12, 1, TIME), TIME),
        (struct.pack("<2H4x2H3Q", 0x000A, 32, 1, 24, (TIME + 11_644_473_600) * 10**7, 1, 1), TIME),
        (struct.pack("<2HBi", 0x5455, 5, 1, -5), -5),
        (b"", 1_609_459_200),
    ],
)
def test_a_zip_time_comes_from_the_field_that_has_a_zone(extra, seconds):
    assert listed(raw_zip((b"a", b"", {"extra": extra})))[0].mtime_ns == seconds * 10**9


@pytest.mark.parametrize("mark", [{"system": 3, "attributes": 0o40755 << 16}, {"attributes": 0x10}])
def test_zip_directories_without_a_slash(product, mark):
    (product.home / "a.zip").write_bytes(
        raw_zip((b"d", b"", mark), (b"d/a", b"x"), (b"e", b"", mark))
    )
    mounted = product.mount("a.zip")
    assert ((mounted / "d/a").read_bytes(), os.listdir(mounted / "e")) == (b"x", [])


@pytest.mark.parametrize("prefix", [0, 1000])
def test_zip_offsets_that_wrap_at_4_gib(prefix):
    offset, entries, small = 0, [], {}
    for name, size in ((b"first", 5), (b"big1", 2200 << 20), (b"big2", 2200 << 20), (b"last", 4)):
        local, entry = zip_records(name, size, zlib.crc32(name), offset)
        small[prefix + offset] = local + name
        entries.append(entry)
        offset += len(local) + size
    end = zip_end(entries, offset)
    first, _, _, last = read_index(bytes(TAIL_BYTES) + end, prefix + offset + len(end))
    for entry in (first, last):
        stream = ByteStream(iter([small[entry.start]]), entry.start)
        assert entry_content(stream, entry) == entry.member.path


@pytest.mark.parametrize("method", ["Deflate64", "PPMd"])
def test_zip_methods_that_7z_has(product, stack, method):
    tree = product.home / "tree"
    tree.mkdir()
    for name, data in {"empty": b"", "text": b"text " * 999, "far": noise(40_000) * 60}.items():
        (tree / name).write_bytes(data)
    shell(f"7z a -tzip -mm={method} ../a.zip .", tree, needs="7z")
    url = stack(FileServer()).add("a.zip", (product.home / "a.zip").read_bytes())
    for source in (url, "a.zip"):
        assert described(product.mount(source).path) == described(tree)


@pytest.mark.parametrize("kind", [b"\0", b"0", b"5", b"2", b"1", b"6"])
@pytest.mark.parametrize("data", [b"", b"x" * 1024, bytes(1024)], ids=["none", "data", "zeros"])
def test_a_size_on_what_is_no_file_hides_no_member(kind, data):
    first = header("d/" if kind in b"\x0005" else "x", kind, 1024, target="t")
    for names in (["d/a", "d/b"], []):
        archive = first + data + b"".join(map(header, names)) + bytes(1024)
        members = list(tar_members(ByteStream(iter([archive]))))
        assert [member.path.decode() for member in members[1:]] == names


def test_a_hard_link_to_a_pipe_is_left_out_with_it(product):
    members = ("p", tarfile.FIFOTYPE, ""), ("q", tarfile.LNKTYPE, "p"), ("a", b"x")
    (product.home / "a.tar").write_bytes(tar_of(*members))
    assert product.run("ls", "a.tar").stdout == b"a\n"


def test_whole_gzip_streams_need_no_end_blocks(product):
    (product.home / "a.apk").write_bytes(b"".join(gzip.compress(header(name)) for name in "ab"))
    assert product.run("ls", "a.apk").stdout == b"a\nb\n"


def test_a_plain_tar_without_end_blocks_opens_with_a_notice(product):
    (product.home / "a.tar").write_bytes(header("a") + header("b"))
    done = product.run("ls", "a.tar")
    assert (done.stdout, b"no end blocks" in done.stderr) == (b"a\nb\n", True)


def test_members_after_the_end_blocks_are_mentioned(product):
    (product.home / "a.tar").write_bytes(tar_of(("a", b"")) + tar_of(("b", b"")))
    done = product.run("ls", "a.tar")
    assert (done.stdout, b"follows the end" in done.stderr) == (b"a\n", True)


def test_modes_and_times_are_the_archives_but_always_let_the_owner_read(product, stack):
    modes = {"d/": 0o40750, "d/closed/": 0o40100, "d/closed/secret": 0o100000 | 0o001}
    tar = b"".join(
        header(name, b"5" if stat.S_ISDIR(mode) else b"0", mode=mode)
        for name, mode in modes.items()
    )
    unix = {"system": 3, "extra": struct.pack("<2HBi", 0x5455, 5, 1, TIME)}
    zipped = raw_zip(
        (b"padding", noise(9000)),
        *((name.encode(), b"", unix | {"attributes": mode << 16}) for name, mode in modes.items()),
    )
    origin, served = stack(FileServer()), stack(Served(product, "--allow-origin", LOOPBACK))
    tar_url, zip_url = origin.add("a.tar", tar + bytes(1024)), origin.add("a.zip", zipped)
    expected = {
        "d": ("drwxr-x---", TIME, False),
        "d/closed": ("dr-x------", TIME, False),
        "d/closed/secret": ("-r-------x", TIME, b""),
    }
    for source in ([tar_url], [zip_url], [tar_url, "--remote", served.remote]):
        assert expected.items() <= described(product.mount(*source).path).items()
    packed = served.read(served.fetched("Blob", tar_url, q={"directory": "d"}))
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        assert (archive.getmember("closed").mode, archive.getmember("closed").mtime) == (
            0o500,
            TIME,
        )


@pytest.mark.parametrize("name", ["linux-6.1.tar.sign", "a.tar.sha256", "a.tar.gz.asc"])
def test_a_file_that_is_only_named_after_a_tar(product, stack, name):
    text = b" " * 256 + b"mustard"
    assert product.run("cat", stack(FileServer()).add(name, text)).stdout == text
