"""A scan of an archive that the cache cannot hold does not fetch it again and again."""

import gzip
import hashlib
import io
import random
import zipfile

import pytest

from tests.sources.archives.test_formats import tar_of
from tests.support.counting_server import CountingServer
from tests.support.model import KIB, MIB, noise
from tests.support.product import assert_unreadable

SIZES = {
    "one size": [512 * KIB] * 120,
    "many sizes": [450 * KIB + 997 * n for n in range(120)],
    "small": [40 * KIB + n for n in range(800)],
    "large": [25 * MIB, 5, 30 * MIB + 1],
    "ranged": [100 * KIB + n for n in range(400)] + [600 * KIB + n for n in range(50)],
}


def files_of(sizes, *, is_shuffled):
    files = [(f"d{n // 50:03}/{n:04}", noise(size, n)) for n, size in enumerate(SIZES[sizes])]
    if is_shuffled:
        random.Random(0).shuffle(files)
    return dict(files)


def packed(name, files):
    if name.endswith(".zip"):
        with zipfile.ZipFile(output := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, True, 0) as archive:
            for path, data in files.items():
                archive.writestr(path, data)
        return output.getvalue()
    tar = tar_of(*files.items())
    if name.endswith(".zst"):
        import zstandard

        return zstandard.compress(tar, 1)
    return gzip.compress(tar, 0) if name.endswith(".tgz") else tar


def wrong_files(mounted, files, order):
    return [path for path in order(files) if (mounted / path).read_bytes() != files[path]]


@pytest.mark.parametrize(
    ("name", "sizes", "order", "options"),
    [
        ("a.tar", "one size", list, ""),
        ("a.tar", "many sizes", sorted, ""),
        ("a.tar", "many sizes", list, "no ranges"),
        ("a.tar", "small", sorted, ""),
        ("a.tar", "ranged", sorted, ""),
        ("a.tar", "ranged", list, ""),
        ("a.tgz", "one size", sorted, ""),
        ("a.tgz", "many sizes", list, "remount"),
        ("a.tgz", "large", sorted, ""),
        ("a.tar.zst", "one size", list, ""),
        ("a.tar.zst", "large", list, ""),
        ("a.zip", "small", sorted, ""),
        ("a.zip", "large", sorted, ""),
        ("a.zip", "many sizes", sorted, "checksum"),
        ("a.zip", "large", sorted, "checksum"),
    ],
)
def test_a_scan_fetches_it_at_most_three_times(product, stack, name, sizes, order, options):
    files = files_of(sizes, is_shuffled=True)
    server, data = stack(CountingServer(ranges=options != "no ranges")), packed(name, files)
    arguments = [server.add(name, data), "--cache-size", "16M"]
    if options == "checksum":
        arguments.append(f"-qchecksum.sri=sha256:{hashlib.sha256(data).hexdigest()}")
    if options == "remount":
        product.run("ls", *arguments)
        server.bytes_sent = 0
    assert wrong_files(product.mount(*arguments), files, order) == []
    assert server.bytes_sent <= 3 * len(data)


@pytest.mark.parametrize(("name", "order"), [("a.tar", sorted), ("a.tar.zst", list)])
def test_a_local_one_is_read_at_most_three_times(product, name, order):
    files = files_of("one size", is_shuffled=True)
    (path := product.home / name).write_bytes(packed(name, files))
    mounted = product.mount(path, "--cache-size", "16M")
    assert wrong_files(mounted, files, order) == []
    with open(f"/proc/{mounted.pid}/io") as counts:
        assert int(counts.readline().removeprefix("rchar:")) <= 3 * path.stat().st_size


def test_equal_files_do_not_send_a_pass_back_to_the_start(product, stack):
    files = files_of("one size", is_shuffled=False)
    files |= dict.fromkeys(list(files)[::30], noise(512 * KIB, 999))
    server, data = stack(CountingServer()), packed("a.tar.zst", files)
    mounted = product.mount(server.add("a.tar.zst", data), "--cache-size", "16M")
    assert wrong_files(mounted, files, list) == []
    assert server.bytes_sent <= 2 * len(data)


@pytest.mark.parametrize("name", ["a.tgz", "a.tar.zst"])
def test_an_evicted_file_of_a_changed_archive_is_the_same_or_an_error(product, stack, name):
    files, server = files_of("one size", is_shuffled=False), stack(CountingServer())
    mounted = product.mount(server.add(name, packed(name, files)), "--cache-size", "16M")
    first, second = list(files)[:2]
    server.add(name, packed(name, {first: b"other", second: files[second]}))
    assert_unreadable(mounted / first)
    assert (mounted / second).read_bytes() == files[second]
    assert "has changed" in mounted.log()
