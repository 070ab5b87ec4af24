"""Listens, admits clients, and hands each request to the block API or the record API."""

import re
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import trio

from cas.clients.arvados.api import API_PATH, DISCOVERY_PATH
from cas.errors import InputError
from cas.server.access_log import Caller, log_event
from cas.server.exposure import Exposure, Rights
from cas.server.keep.api import RecordApi
from cas.server.keep.blocks import BlockApi
from cas.server.keep.catalog import Catalog
from cas.server.keep.discovery import discovery_document
from cas.server.keep.signing import Signer
from cas.server.keep.store import FORMAT, Store, read_key
from cas.server.keep.web import (
    MAX_CONNECTIONS,
    RefusalError,
    Reply,
    Request,
    json_reply,
    serve_http,
)
from cas.server.reloading import reload_on
from cas.util.listen import Listen
from cas.util.threads import run_blocking


@dataclass(frozen=True)
class Signing:
    """How the signatures on locators are made, and whether reading a block needs one."""

    ttl: int
    key_file: Path | None = None
    guards_reads: bool = True


async def serve(
    exposure: Exposure,
    path: Path,
    signing: Signing,
    on_ready: Callable[[str], None],
    hangups: AsyncIterator[int],
) -> None:
    """Runs until it is cancelled. `on_ready` is given the URL."""
    with ExitStack() as exits:

        def open_apis() -> tuple[Signer, BlockApi, RecordApi]:
            key = signing.key_file and read_key(signing.key_file)
            exits.enter_context(FORMAT.claimed(path))
            store = Store(path)
            signer = Signer(key or store.own_key(), signing.ttl)
            blocks = BlockApi(store, signer, checks_signatures=signing.guards_reads)
            return signer, blocks, RecordApi(Catalog(path), signer)

        tls = await run_blocking(lambda: _tls_context(exposure))
        signer, blocks, records = await run_blocking(open_apis)
        bound = exits.enter_context(_bind(exposure.listen))
        scheme = "https" if tls else "http"

        async def answer(request: Request) -> Reply:
            url = f"{scheme}://{_addressed(request, exposure, 443 if tls else 80)}"
            if request.path == DISCOVERY_PATH:  # Clients ask for it without a token.
                return json_reply(discovery_document(url, signer.ttl))
            if not request.path.startswith(API_PATH):
                _admit(request, request.method, exposure)
                return await blocks.answer(request)
            # A long query comes as a POST.
            method = request.headers.get("x-http-method-override", request.method)
            if (method, request.path) != ("GET", f"{API_PATH}config"):
                _admit(request, method, exposure)
            return await records.answer(request, method, url)

        listener: trio.abc.Listener[Any] = trio.SocketListener(
            trio.socket.from_stdlib_socket(bound)
        )
        if tls:
            listener = _RenewableListener(listener, tls)

        def reload_tls() -> None:
            if isinstance(listener, _RenewableListener):
                listener.context = _tls_context(exposure) or listener.context

        on_ready(f"{scheme}://{replace(exposure.listen, port=bound.getsockname()[1])}")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(reload_on, hangups, exposure, reload_tls)
            await serve_http(listener, answer)


class _RenewableListener(trio.abc.Listener[trio.abc.Stream]):
    """Gives each connection the TLS context of the moment."""

    def __init__(self, plain: trio.abc.Listener[Any], context: ssl.SSLContext) -> None:
        self._plain = plain
        self.context = context

    async def accept(self) -> trio.abc.Stream:
        stream = await self._plain.accept()
        return trio.SSLStream(stream, self.context, server_side=True, https_compatible=True)

    async def aclose(self) -> None:
        await self._plain.aclose()


def _addressed(request: Request, exposure: Exposure, default_port: int) -> Listen:
    """Where the client found us, which is where it should look for blocks."""
    host = request.headers.get("host", "")
    try:
        address = Listen.parse(host if re.search(r":\d+$", host) else f"{host}:{default_port}")
    except InputError:
        raise RefusalError(400, "the Host header is not HOST:PORT") from None
    # Being on loopback is all that guards such a server, and any web page can send to it there.
    is_unguarded = not (exposure.tokens or exposure.certificate or exposure.is_opted_out)
    if "origin" in request.headers or (is_unguarded and not address.is_loopback):
        raise RefusalError(403, "this server does not answer web pages, or other host names")
    return replace(address, host="localhost") if host.lower().startswith("localhost:") else address


def _admit(request: Request, method: str, exposure: Exposure) -> None:
    if exposure.tokens is not None:
        label, rights = exposure.tokens.find(request.token)
        needed = Rights.FETCH if method in ("GET", "HEAD") else Rights.PUSH
        if needed not in rights:  # Without the path, which may have a signature.
            log_event("refused", method, Caller(label, request.address))
        if not rights:
            raise RefusalError(401, "the token is missing or unknown")
        if needed not in rights:
            raise RefusalError(403, f"this token may not {str(needed.name).lower()}")


def _bind(listen: Listen) -> socket.socket:
    family = socket.AF_INET6 if ":" in listen.host else socket.AF_INET
    try:
        return socket.create_server(
            (listen.host, listen.port), family=family, backlog=MAX_CONNECTIONS
        )
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise InputError(f"cannot listen on {listen}: {cause}; choose another --listen") from None


def _tls_context(exposure: Exposure) -> ssl.SSLContext | None:
    if exposure.certificate is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    what = f"{exposure.certificate} with {exposure.key}"
    try:
        context.load_cert_chain(exposure.certificate, exposure.key, password="")
        if exposure.client_authority:
            what = str(exposure.client_authority)
            context.load_verify_locations(exposure.client_authority)
            context.verify_mode = ssl.CERT_REQUIRED
    except ssl.SSLError:
        raise InputError(f"cannot use {what}: not PEM, encrypted, or not a pair") from None
    except OSError as error:
        raise InputError(f"cannot use {what}: {error.strerror}") from None
    return context
