"""Large files, plain tars and stored zip members, which are read by range."""

import base64
import hashlib
import io
import itertools
import json
import os
import subprocess
import tarfile
import zipfile

import pytest

from tests.sources.archives.test_formats import tar_of
from tests.sources.buildpacks import images
from tests.support.counting_server import CountingServer, Generated
from tests.support.model import KIB, MIB, noise
from tests.support.product import assert_unreadable

SIZE = 66 * MIB + 5


def large(seed=0):
    return noise(KIB, seed) + Generated(SIZE - KIB)[:]


def zip_of(files, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(output := io.BytesIO(), "w", method, compresslevel=1) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return output.getvalue()


def holding(name, data):
    """What has `data` at the path `big`."""
    if name == "a.tar":
        return tar_of(("small", b"text"), ("big", data))
    return zip_of({"small": b"text", "big": data}) if name == "a.zip" else data


def read_at(path, offset, length):
    with open(path, "rb", buffering=0) as file:
        return os.pread(file.fileno(), length, offset)


@pytest.fixture
def web(stack):
    return stack(CountingServer())


each_kind = pytest.mark.parametrize("name", ["big", "a.tar", "a.zip"])


@each_kind
def test_a_read_costs_its_part_and_a_change_is_an_error(product, web, name):
    old, new = large(), large(1)[::-1]
    mounted = product.mount(web.add(name, holding(name, old)))
    assert read_at(mounted / "big", 0, KIB) == old[:KIB]
    assert read_at(mounted / "big", SIZE - KIB, 2 * KIB) == old[-KIB:]
    assert "user.sha256" not in os.listxattr(mounted / "big")
    mounted.status()
    assert web.bytes_sent < 8 * MIB

    web.add(name, holding(name, new))
    with open(mounted / "big", "rb", buffering=0) as opened:
        with pytest.raises(OSError, match="Input/output error"):
            os.pread(opened.fileno(), KIB, 30 * MIB)
        assert "has changed on its server" in mounted.log()
        product.run("refresh", mounted.path)
        assert read_at(mounted / "big", 30 * MIB, KIB) == new[30 * MIB :][:KIB]
        assert os.pread(opened.fileno(), KIB, 512 * KIB) == old[512 * KIB :][:KIB]
        with pytest.raises(OSError, match="Input/output error"):
            os.pread(opened.fileno(), KIB, 30 * MIB)


@each_kind
def test_it_can_be_pinned_and_then_has_a_digest(product, web, name):
    data = large()
    mounted = product.mount(url := web.add(name, holding(name, data)))
    product.run("prefetch", mounted.path)
    product.run("pin", mounted.path)
    assert web.bytes_sent < SIZE + 5 * MIB
    mounted.unmount()
    product.run("cache", "prune")
    product.run("cache", "verify")
    again = product.mount(url, "--offline")
    assert (again / "big").read_bytes() == data
    assert os.getxattr(again / "big", "user.checksum.sha256") == hashlib.sha256(data).digest()


@each_kind
def test_a_copy_through_a_small_cache_survives_breaks(product, web, name):
    data, web.break_after = large(), 3 * MIB // 2
    url = web.add(name, holding(name, data))
    product.run("get", url, "--output", "copy", "--cache-size", "16M")
    assert (product.home / "copy/big").read_bytes() == data
    assert web.bytes_sent < 1.2 * SIZE


def test_a_huge_file_costs_what_is_read_of_it(product, web):
    data = Generated(10 << 40)
    path = product.mount(web.add("a.parquet", data)) / "a.parquet"
    assert read_at(path, len(data) - 64 * KIB, 64 * KIB) == data[-64 * KIB :]
    assert web.bytes_sent < 6 * MIB
    with open(path, "rb") as file:
        file.seek(5 << 30)
        assert file.read(24 * MIB) == data[5 << 30 : (5 << 30) + 24 * MIB]
    assert web.bytes_sent < 80 * MIB
    spans = [each.removeprefix("bytes=").split("-") for each in web.requests[1:]]
    assert max(int(last) - int(first) for first, last in spans) > MIB, "it never read ahead"


def test_the_heads_of_a_tars_members_cost_a_piece_each(product, web):
    files = {f"{n}": noise(KIB, n) + bytes(12 * MIB) for n in range(8)}
    mounted = product.mount(web.add("a.tar", tar_of(*files.items())))
    assert {name: read_at(mounted / name, 0, KIB) for name in os.listdir(mounted.path)} == {
        name: data[:KIB] for name, data in files.items()
    }
    mounted.status()
    assert web.bytes_sent < 14 * MIB


def test_small_members_take_few_requests_and_are_fetched_once(product, web):
    files = {f"d{n // 100}/{n}": noise(n % 900, n) for n in range(2000)}
    url = web.add("a.tar", tar := tar_of(*files.items(), ("big", large()), ("last", b"end")))
    product.run("ls", url)
    assert len(web.requests) < 12
    assert web.bytes_sent < 4 * MIB + 4 * (len(tar) - SIZE)
    mounted = product.mount(url, "--offline")
    assert {path: (mounted / path).read_bytes() for path in files} == files
    assert_unreadable(mounted / "big")


def test_a_tar_has_the_same_tree_by_range_as_whole(product, web, tmp_path):
    top = tmp_path / "tree"
    (top / "dir" / ("long" * 40)).mkdir(parents=True)
    (top / "big").write_bytes(large())
    (top / "dir/file").write_bytes(b"text")
    os.link(top / "big", top / "dir/hard")
    os.symlink("../big", top / "dir/soft")
    (top / "dir").chmod(0o750)
    tar = subprocess.check_output(["tar", "--posix", "-c", "."], cwd=top)
    url, checksum = (
        web.add("a.tar", tar),
        f"-qchecksum.sri=sha256:{hashlib.sha256(tar).hexdigest()}",
    )

    def described(*options):
        command = ["find", "-mindepth", "1", "-printf", r"%p %M %s %T@ %l\n"]
        return subprocess.check_output(command, cwd=product.mount(url, *options).path)

    by_range = described()
    assert web.bytes_sent < 6 * MIB
    assert b"./dir drwxr-x--- " in by_range
    assert described() == by_range == described(checksum)


def test_a_bad_tar_is_refused_and_a_sparse_one_is_fetched_whole(product, web, tmp_path):
    tar = tar_of(("big", large()), ("next", b"text"))
    assert "is truncated" in product.mount_fails(web.add("a.tar", tar[: 65 * MIB]))
    damaged = tar.replace(b"next\0", b"nest\0")
    assert "is damaged" in product.mount_fails(web.add("a.tar", damaged))
    with open(tmp_path / "holes", "wb") as file:
        file.write(large())
        file.truncate(2 * SIZE)
    sparse = subprocess.check_output(["tar", "-Sc", "holes"], cwd=tmp_path)
    assert tarfile.open(fileobj=io.BytesIO(sparse)).next().issparse()  # noqa: SIM115  In memory.
    path = product.mount(web.add("a.tar", sparse)) / "holes"
    assert read_at(path, SIZE - 2, 4) == large()[-2:] + bytes(2)


def test_a_stored_member_with_a_wrong_crc_cannot_be_read_to_its_end(product, web):
    archive = bytearray(zip_of({"big": large()}))
    archive[20 * MIB] ^= 1
    assert "fails its CRC check" in product.fails("get", web.add("a.zip", archive), "-o", "copy")


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_zip_member_resumes_after_each_break(product, web, method):
    data, web.break_after = noise(5 * MIB), MIB
    assert (product.mount(web.add("a.zip", zip_of({"a": data}, method))) / "a").read_bytes() == data
    assert web.bytes_sent < 6 * MIB


def test_ranges_stay_with_the_mirror_that_answered(product, web, stack):
    files, mirrors = {f"{n}": noise(60 * KIB, n) for n in range(20)}, [web, stack(CountingServer())]
    for mirror in mirrors:
        mirror.add("a.zip", zip_of(files))
    web.redirect = itertools.cycle(mirror.url for mirror in mirrors).__next__
    mounted = product.mount(f"{web.url}/latest/a.zip")
    assert {name: (mounted / name).read_bytes() for name in files} == files


def test_an_equal_etag_at_another_url_is_another_version(product, web, stack):
    for seed, server in enumerate([web, stack(CountingServer())]):
        server.etag_format = '"1"'
        server.add("big", large(seed))
        web.redirect = lambda server=server: server.url
        path = product.mount(f"{web.url}/latest/big") / "big"
        assert read_at(path, 0, KIB) == noise(KIB, seed)


@pytest.mark.parametrize("fault", ["weak", "no ranges"])
def test_without_ranges_of_a_strong_version_it_is_fetched_whole(product, web, fault):
    web.ranges, web.etag_format = fault != "no ranges", 'W/"{}"' if fault == "weak" else '"{}"'
    mounted = product.mount(web.add("big", data := large()))
    web.add("big", b"gone")
    assert (mounted / "big").read_bytes() == data


def test_a_lock_holds_the_version_and_an_older_lock_the_checksum(product, web):
    url, lock = web.add("big", data := large()), product.home / "lock"
    product.mount(url, "--lock", lock).unmount()
    product.run("cache", "prune")
    assert read_at(product.mount(url, "--lock", lock, "--locked") / "big", 0, KIB) == data[:KIB]
    web.add("big", data)
    assert "but locked at etag-" in product.mount_fails(url, "--lock", lock, "--locked")

    checksum = "sha256-" + base64.b64encode(hashlib.sha256(data).digest()).decode()
    document = json.loads(lock.read_text())
    document["sources"]["."] |= {
        "revision": checksum,
        "exact_qualifiers": {"checksum.sri": checksum},
    }
    lock.write_text(json.dumps(document))
    assert (product.mount(url, "--lock", lock, "--locked") / "big").read_bytes() == data


def test_an_image_archive_costs_the_layers_that_are_read(product, web):
    contents = [b"text", large()]
    layers = [images.layer_of(data) for data in contents]
    labels = {
        images.digest_of(layer): [{"digest": images.digest_of(data)}]
        for layer, data in zip(layers, contents, strict=True)
    }
    layout = images.Layout(product.home / "layout")
    path = layout.index(layout.image({images.LAYERS: labels}, layers, bytes))
    url = web.add("image.tar", subprocess.check_output(["tar", "-c", "."], cwd=path))
    mounted = product.mount(f"cnb:{url}")
    assert (mounted / images.digest_of(b"text")).read_bytes() == b"text"
    assert web.bytes_sent < 6 * MIB
    assert (mounted / images.digest_of(contents[1])).read_bytes() == contents[1]
    assert len(web.requests) < 60, "it never read ahead"
