"""Ranges of one version: across breaks, mirrors and signatures that expire."""

from contextlib import aclosing, asynccontextmanager
from itertools import cycle

import pytest

from cas.clients.http.download import Download
from cas.clients.http.ranges import NoRangesError, RangeReader
from cas.clients.http.session import HttpSession, Location
from cas.errors import CasError
from tests.clients.http.client import open_session, refuse
from tests.support.model import KIB, noise

DATA = noise(300 * KIB)


@asynccontextmanager
async def open_reader(url):
    async with open_session() as session:
        async with aclosing(Download(session, Location(url), session.context)) as probe:
            await probe.start({}, 100)
        yield RangeReader(session, Location(url), probe.version, probe.size)


async def test_a_range_resumes_and_stays_with_its_mirror(web):
    urls = [web.add(name, DATA, {"ETag": f'"{name}"'}) for name in "ab"]
    web.redirects["/any"], web.break_always = cycle(urls).__next__, 70 * KIB
    async with open_reader(f"{web.url}/any") as reader:
        assert await reader.read(5, 200 * KIB) == DATA[5 : 200 * KIB]
        async with reader.stream(KIB, 2 * len(DATA)) as chunks:
            assert b"".join([chunk async for chunk in chunks]) == DATA[KIB:]
        assert reader.session.context.statistics.bytes_fetched == 499 * KIB - 5
        assert "/b" not in dict(web.requests)
        later = HttpSession(reader.session.context)
        recalled = RangeReader(later, reader.location, reader.version, reader.size)
        assert await recalled.read(0, 9) == DATA[:9]


@pytest.mark.parametrize("parameter", ["X-Amz-Signature", "ticket"])
@pytest.mark.parametrize("status", [400, 403, 410])
async def test_an_expired_signature_is_renewed(web, parameter, status):
    web.add("a", DATA)
    web.redirects["/latest"] = f"/a?{parameter}=old"
    async with open_reader(f"{web.url}/latest") as reader:
        web.redirects["/latest"] = f"/a?{parameter}=new"
        web.intercept = lambda exchange: "old" in exchange.path and refuse(exchange, status)
        web.requests.clear()
        assert [await reader.read(n, 9) for n in range(2)] == [DATA[:9], DATA[1:9]]
    assert [path[-3:] for path, _ in web.requests] == ["old", "est", "new", "new"]


@pytest.mark.parametrize("target", ["/b?release=1", "/a?release=2"])
async def test_another_url_with_the_same_etag_is_not_mixed_in(web, target):
    web.add("a", DATA, {"ETag": '"1"'})
    web.redirects["/latest"] = "/a?release=1"
    async with open_reader(f"{web.url}/latest") as reader:
        web.add(target[1], DATA[::-1], {"ETag": '"1"'})
        web.redirects["/latest"] = target
        web.intercept = lambda exchange: exchange.path == "/a?release=1" and refuse(exchange, 404)
        with pytest.raises(CasError, match="has changed"):
            await reader.read(0, 9)


@pytest.mark.parametrize("heeds_if_match", [True, False])
async def test_a_change_is_refused(web, heeds_if_match):
    async with open_reader(web.add("a", DATA)) as reader:
        web.add("a", DATA[::-1])
        if not heeds_if_match:
            web.intercept = lambda exchange: exchange.headers.__delitem__("If-Match")
        with pytest.raises(CasError, match="has changed"):
            await reader.read(0, 9)


@pytest.mark.parametrize(
    "change", [{"ranges": False}, {"extra_headers": {"Content-Encoding": "gzip"}}]
)
async def test_other_bytes_than_the_range_are_refused(web, change):
    async with open_reader(web.add("a", DATA)) as reader:
        vars(web).update(change)
        with pytest.raises(NoRangesError):
            await reader.read(1, 9)
