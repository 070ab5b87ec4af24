"""Puts the server together, listens, and stops gracefully."""

import socket
import sqlite3
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from cas.clients.reapi.connection import grpc  # isort: skip  # It configures gRPC, so it is first.

import trio
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from cas.cache.store import Cache
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.storage import get_capabilities
from cas.errors import InputError
from cas.fetching.origin_policy import OriginPolicy
from cas.server.exposure import Exposure
from cas.server.reapi.action_service import ActionService
from cas.server.reapi.asset_service import MOST_WAITING, AssetService
from cas.server.reapi.bytestream_service import ByteStreamService
from cas.server.reapi.certificates import Certificates
from cas.server.reapi.directory import DRAFTS, WORK, claimed
from cas.server.reapi.fetches import Fetches
from cas.server.reapi.local import LocalStore
from cas.server.reapi.metrics import Metrics
from cas.server.reapi.origins import Origins
from cas.server.reapi.records import Records
from cas.server.reapi.resolver import Resolver
from cas.server.reapi.router import Method, Router
from cas.server.reapi.settings import Settings
from cas.server.reapi.socks_proxy import open_socks_proxy
from cas.server.reapi.storage_service import StorageService
from cas.server.reapi.store import Store
from cas.server.reapi.uploads import Uploads
from cas.server.reapi.upstream import UpstreamStore
from cas.util.metrics import serving_metrics
from cas.util.threads import run_blocking

_THREADS = MOST_WAITING + 256
# Those without a thread wait for one. One Bazel has up to 10,000 under way.
_MOST_CALLS = 32_768
_GRACE_SECONDS = 20.0
_SWEEP_SECONDS = 60.0
_OPTIONS = (
    ("grpc.so_reuseport", 0),  # Or a second server would silently take half of the connections.
    ("grpc.max_receive_message_length", 16 << 20),
    # By default gRPC cancels calls at random once 1,000 wait to be handed to us.
    ("grpc.server.max_pending_requests", _MOST_CALLS),
    ("grpc.server.max_pending_requests_hard_limit", _MOST_CALLS),
    # Pings find the clients that died in the middle of a call, and so free their threads.
    ("grpc.keepalive_time_ms", 60_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
)


class Running(NamedTuple):
    """A server that is listening."""

    address: str
    store: Store
    certificates: Certificates


@asynccontextmanager
async def serving(settings: Settings) -> AsyncIterator[Running]:
    """Leaving lets the calls that are under way finish first."""
    with ExitStack() as resources:
        await run_blocking(lambda: resources.enter_context(claimed(settings.store)))
        store = await _open_store(settings, resources)
        cache = await run_blocking(
            lambda: resources.enter_context(Cache(settings.store / WORK, settings.work_size))
        )
        metrics = Metrics(store)
        if settings.metrics:
            resources.enter_context(serving_metrics(settings.metrics, metrics.registry))
        async with trio.open_nursery() as nursery:
            policy = OriginPolicy(settings.allowances)
            policy = replace(
                policy, proxy=await open_socks_proxy(policy, settings.timeout, nursery)
            )
            records, uploads = Records(store), Uploads(store)
            origins = Origins(store, records, cache, policy, settings.timeout, metrics)
            resolver = Resolver(store, records, origins, settings.max_age)
            fetches = Fetches(resolver, nursery, settings.fetch_timeout, metrics)
            nursery.start_soon(_sweep, uploads)
            methods = [
                *StorageService(store).methods(),
                *ByteStreamService(store, uploads).methods(),
                *ActionService(store).methods(),
                *AssetService(store, records, resolver, fetches, metrics).methods(),
            ]
            certificates = Certificates(settings.exposure)
            async with _listening(methods, settings, metrics, certificates) as address:
                yield Running(address, store, certificates)
            nursery.cancel_scope.cancel()


async def _open_store(settings: Settings, resources: ExitStack) -> Store:
    limit, timeout = settings.store_size - settings.work_size, settings.timeout
    if settings.upstream is None:
        try:
            return await run_blocking(
                lambda: resources.enter_context(closing(LocalStore(settings.store, limit)))
            )
        except sqlite3.Error as error:
            raise InputError(f"cannot open the store {settings.store}: {error}") from None
    channel = resources.enter_context(closing(Channel(settings.upstream, timeout)))
    offered = await get_capabilities(channel)
    return UpstreamStore(channel, offered, settings.store / DRAFTS, limit)


async def _sweep(uploads: Uploads) -> None:
    while True:
        await trio.sleep(_SWEEP_SECONDS)
        await run_blocking(uploads.discard_idle)


@asynccontextmanager
async def _listening(
    methods: list[Method], settings: Settings, metrics: Metrics, certificates: Certificates
) -> AsyncIterator[str]:
    threads = ThreadPoolExecutor(_THREADS)
    server = grpc.server(
        threads,
        [Router(methods, settings, metrics)],
        options=_OPTIONS,
        maximum_concurrent_rpcs=_MOST_CALLS,
    )
    checker = health.HealthServicer()
    for method in methods:
        checker.set(method.path.split("/")[1], health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(checker, server)
    exposure = settings.exposure
    listen = replace(exposure.listen, port=_bind(server, exposure, certificates))
    server.start()
    try:
        yield f"{'grpcs' if exposure.certificate else 'grpc'}://{listen}"
    finally:
        checker.enter_graceful_shutdown()
        with trio.CancelScope(shield=True):
            await run_blocking(lambda: server.stop(_GRACE_SECONDS).wait())
            await run_blocking(partial(threads.shutdown, cancel_futures=True))


def _bind(server: grpc.Server, exposure: Exposure, certificates: Certificates) -> int:
    listen = exposure.listen
    try:
        if not exposure.certificate:
            return server.add_insecure_port(str(listen))
        return server.add_secure_port(str(listen), certificates.credentials())
    except RuntimeError:
        pass
    try:  # gRPC does not say why.
        family = socket.AF_INET6 if ":" in listen.host else socket.AF_INET
        socket.create_server((listen.host, listen.port), family=family).close()
    except OSError as error:
        cause = (error.strerror or "").partition(" (while")[0]
        raise InputError(f"cannot listen on {listen}: {cause}") from None
    raise InputError(f"cannot listen on {listen}")
