"""The HTTP client in this process, with one session for as long as a test's block lasts."""

from contextlib import aclosing, asynccontextmanager
from typing import NamedTuple

import trio

from cas.clients.http.download import Download
from cas.clients.http.session import HttpSession, Location
from cas.errors import ungrouped
from cas.fetching.context import open_context

OLD, OLDER = "Tue, 02 Jan 2024 00:00:00 GMT", "Mon, 01 Jan 2024 00:00:00 GMT"


class Fetched(NamedTuple):
    data: bytes | None  # None if it is still the known version.
    version: dict


@asynccontextmanager
async def open_session(timeout=20):
    with ungrouped():
        async with open_context(None, timeout=timeout, offline=False) as context:
            yield HttpSession(context)


def download(url, known=None, headers=None, *, first_bytes=None, timeout=20, **options):
    async def run():
        async with open_session(timeout) as session:
            source = Download(session, Location(url, headers or {}), session.context, **options)
            async with aclosing(source):
                if not await source.start(known or {}, first_bytes):
                    return Fetched(None, known)
                data = b""
                while chunk := await source.read():
                    data += chunk
                assert source.size == len(data)
                return Fetched(data, source.version)

    return trio.run(run)


def before_request(web, number, action):
    def intercept(_):
        if len(web.requests) == number:
            action()

    web.intercept = intercept


def refuse(exchange, status):
    exchange.reply(status)
    return True
