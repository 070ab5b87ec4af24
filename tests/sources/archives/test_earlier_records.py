"""A tree that an earlier reader recorded still opens, and is replaced as soon as it can be."""

import hashlib
import json

import pytest

from cas.cache.store import Cache
from tests.sources.archives.test_formats import tar_of
from tests.support.archives import shell
from tests.support.file_server import FileServer

ARCHIVE = tar_of(("kept", b"1"), ("lost", b"2"))
CHECKSUM = ("-q", f"checksum.sri=sha256-{hashlib.sha256(ARCHIVE).hexdigest()}")


def key_of(url):
    return b"root:" + hashlib.sha256(json.dumps(["archive", url, ""]).encode()).digest()


@pytest.fixture
def origin(stack):
    return stack(FileServer())


@pytest.fixture
def url(product, origin):
    """Of an archive whose record has no reader's version, and a tree without one member."""
    urls = origin.add("a.tar", ARCHIVE), origin.add("b.tar", tar_of(("kept", b"1")))
    for each in urls:
        product.run("ls", each)
    with Cache(product.cache) as cache:
        record, partial = (json.loads(cache.get(key_of(each))) for each in urls)
        del record["reader"]
        record["root"] = partial["root"]
        cache.put_blocking([(key_of(urls[0]), json.dumps(record).encode())])
    return urls[0]


@pytest.mark.parametrize("options", [(), CHECKSUM], ids=["plain", "checksum"])
def test_it_is_unpacked_again_once(product, origin, url, options):
    assert product.run("ls", url, *options, "--offline").stdout == b"kept\n"
    assert product.run("ls", url, *options).stdout == b"kept\nlost\n"
    sent = origin.bytes_sent
    assert product.run("ls", url, *options).stdout == b"kept\nlost\n"
    assert origin.bytes_sent == sent


def test_it_stays_if_its_checksum_is_no_longer_to_be_had(product, origin, url):
    origin.add("a.tar", tar_of(("newer", b"")))
    assert product.run("ls", url, *CHECKSUM).stdout == b"kept\n"


def test_a_tree_that_does_not_tell_of_holes_can_still_be_recovered(product, origin):
    script = "truncate -s 1M file; tar -cf dense.tar file; tar -S -cf sparse.tar file"
    shell(script, product.home, "tar")
    records = {}
    for name in "dense", "sparse":
        url = origin.add(f"{name}.tar", (product.home / f"{name}.tar").read_bytes())
        product.run("ls", url, "--cache-dir", name)
        with Cache(product.home / name) as cache:
            records[name] = json.loads(cache.get(key_of(url)))
    assert records["dense"]["root"] != records["sparse"]["root"]
    with Cache(product.cache) as cache:
        earlier = records["sparse"] | {"root": records["dense"]["root"]}
        cache.put_blocking([(key_of(url), json.dumps(earlier).encode())])
    assert product.run("cat", url, "file").stdout == bytes(1 << 20)
