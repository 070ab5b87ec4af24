"""LFS, stores and Keep, from servers that send hints, answer 203 and encode what they send."""

import gzip
import hashlib

import pytest

from tests.sources.artifacts.conftest import APP, Workshop
from tests.sources.git.test_submodules_and_lfs import pointer
from tests.support.directory_server import DirectoryServer
from tests.support.fake_keep import BlockServer, locator
from tests.support.model import MIB, File, noise
from tests.support.web import Exchange


@pytest.fixture(autouse=True)
def proxy(monkeypatch):
    plain_reply = Exchange.reply

    def reply(exchange, status, body=b"", headers=None, **options):
        if status == 200 and not exchange.headers["User-Agent"].startswith("git/"):
            exchange.wfile.write(b"HTTP/1.1 103 Early Hints\r\n\r\n")
            status, body = 203, gzip.compress(body, 1)
            headers = (headers or {}) | {"Content-Encoding": "gzip"}
        plain_reply(exchange, status, body, headers, **options)

    monkeypatch.setattr(Exchange, "reply", reply)


def test_lfs(product, host, repository, url):
    contents = {b"small.gz": gzip.compress(b"small"), b"large": noise(3 * MIB)}
    host.lfs_objects = {hashlib.sha256(data).hexdigest(): data for data in contents.values()}
    pointers = {name: pointer(data) for name, data in contents.items()}
    repository.commit({b".gitattributes": File(b"* filter=lfs\n"), **pointers})
    mounted = product.mount(url)
    assert {name: (mounted / name).read_bytes() for name in contents} == contents


def test_an_artifact_store(product, stack):
    shop = Workshop(product)
    shop.location = {"type": "http", "repo": stack(DirectoryServer(shop.store)).url}
    shop.upload(1)
    shop.write_spec()
    shop.update()
    assert (product.mount(shop.source) / "s/app/data/a=b").read_bytes() == APP[b"data"][b"a=b"].data


def test_keep(product, stack):
    data = noise(2 * MIB)
    env = {"ARVADOS_KEEP_SERVICES": stack(BlockServer({locator(data): data})).url}
    (product.home / "m").write_bytes(b". %b 0:%d:f\n" % (locator(data), len(data)))
    assert product.run("cat", "manifest:m", "f", env=env).stdout == data
