"""The Fetch and Push services."""

import math
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import trio
from google.rpc import code_pb2, error_details_pb2

from cas.clients.reapi import wire
from cas.clients.reapi.freshness import CURRENT, PROVENANCE, WANTED, Provenance
from cas.clients.reapi.protos import asset_pb2 as api
from cas.clients.reapi.push import LATEST_TIME
from cas.clients.reapi.qualifiers import (
    BRANCH,
    CHECKSUM,
    COMMIT,
    GIT_TYPE,
    RESOURCE_TYPE,
    SUBMODULES,
    Asset,
    is_supported,
)
from cas.digest import SHA256
from cas.errors import OUTAGES, CasError, DeniedError, NotFoundError, TimedOutError
from cas.fetching.integrity import Integrity
from cas.fetching.retry import on_outage
from cas.server.access_log import log_event
from cas.server.exposure import Rights
from cas.server.reapi.errors import CallError, invalid
from cas.server.reapi.fetches import Fetches
from cas.server.reapi.limits import MAX_BATCH_BYTES, clipped
from cas.server.reapi.metrics import Metrics
from cas.server.reapi.origins import is_download
from cas.server.reapi.query import Query, asset_of
from cas.server.reapi.records import Record, Records
from cas.server.reapi.resolver import Answer, Resolver
from cas.server.reapi.router import Call, Method, function_for
from cas.server.reapi.store import Store
from cas.util.text import printable, quoted, redacted

MOST_WAITING = 256  # Each has a thread, and the other services need theirs.

_MOST_VIOLATIONS, _LONGEST_NAME = 16, 100  # They travel in a header.
_STATUS_BYTES = 16 << 10
_TYPES_OF_A_PACKED_COMMIT = ("", GIT_TYPE, "application/x-tar", "application/octet-stream")
_INLINE_CODES = (
    (NotFoundError, code_pb2.NOT_FOUND),
    (DeniedError, code_pb2.PERMISSION_DENIED),
    (TimedOutError, code_pb2.DEADLINE_EXCEEDED),
    (OUTAGES, code_pb2.UNAVAILABLE),
    (CasError, code_pb2.ABORTED),
)


class AssetService:
    def __init__(
        self, store: Store, records: Records, resolver: Resolver, fetches: Fetches, metrics: Metrics
    ) -> None:
        self._store = store
        self._records = records
        self._resolver = resolver
        self._fetches = fetches
        self._outcomes = metrics.fetches
        self._token = trio.lowlevel.current_trio_token()
        self._waiting = threading.BoundedSemaphore(MOST_WAITING)

    def methods(self) -> list[Method]:
        return [
            method
            for kind, is_directory in (("Blob", False), ("Directory", True))
            for method in (
                Method(
                    f"{wire.FETCH}Fetch{kind}",
                    partial(self._fetch, is_directory),
                    api.FetchRequest,
                    Rights.FETCH,
                ),
                Method(
                    f"{wire.PUSH}Push{kind}",
                    partial(self._push, is_directory),
                    api.PushRequest,
                    Rights.PUSH,
                ),
            )
        ]

    def _push(self, is_directory: bool, request: api.PushRequest, call: Call) -> api.PushResponse:
        asset = asset_of(request)
        call.subject.append(asset.uris[0])
        function = function_for(self._store, request.digest_function, request.digest.hash)
        queries = Query.all_of(asset, request.instance_name, function, is_directory)
        expires = request.expire_at.seconds + request.expire_at.nanos / 1e9 or math.inf
        size = self._records.push(
            queries,
            Record(wire.digest_of(request.digest, function), is_directory, time.time(), expires),
            [wire.digest_of(each, function) for each in request.references_blobs],
            [wire.digest_of(each, function) for each in request.references_directories],
        )
        event = "pushed" if expires > time.time() else "removed"
        digest = f"{request.digest.hash}/{request.digest.size_bytes}"
        log_event(event, asset.uris[0], call.caller, digest=digest, size=size)
        return api.PushResponse()

    def _fetch(
        self, is_directory: bool, request: api.FetchRequest, call: Call
    ) -> api.FetchResponse:
        asset, started = asset_of(request), time.monotonic()
        call.subject.append(asset.uris[0])
        function = function_for(self._store, request.digest_function, SHA256.empty_hash.hex())
        queries = Query.all_of(asset, request.instance_name, function, is_directory)
        oldest = (
            request.oldest_content_accepted.seconds + request.oldest_content_accepted.nanos / 1e9
        )
        timeout = request.timeout.seconds + request.timeout.nanos / 1e9
        if timeout < 0:
            raise invalid("the timeout is negative")
        wanted = call.header(WANTED)
        if wanted == CURRENT:
            oldest, queries = time.time(), [replace(q, takes_any_push=True) for q in queries]
        outcome, answer, last_known = "hit", self._resolver.recall(queries, oldest), None
        if answer is None:
            if not self._resolver.pushed_relative(queries, oldest):
                _check_qualifiers(asset)
                _check_type(queries[0])
            last_known = self._resolver.recall(queries, 0) if wanted == CURRENT else None
            outcome = "fetched"
            answer = self._wait(queries, oldest, timeout or math.inf, call, last_known is None)
        reply = api.FetchResponse(
            uri=asset.uris[answer.position], digest_function=wire.function_name(function)
        )
        if isinstance(result := answer.result, Record):
            reply.status.SetInParent()
            self._describe(result, answer.is_pushed, request, queries[0], reply)
            provenance = Provenance.FETCHED if result.exact else Provenance.PUSHED
        else:
            outcome, provenance = "failed", Provenance.NONE
            reply.status.code = next(c for kind, c in _INLINE_CODES if isinstance(result, kind))
            reply.status.message = clipped(printable(redacted(str(result))), _STATUS_BYTES)
            # Bazel before 8.2 ignores the status, and would take no digest for an empty file.
            reply.digest.hash, reply.digest.size_bytes = "00" * len(function.empty_hash), 1
            if last_known and isinstance(last_known.result, Record) and isinstance(result, OUTAGES):
                self._describe(last_known.result, False, request, queries[0], reply)
                provenance = Provenance.LAST_KNOWN
        if wanted:
            reply.qualifiers.add(name=PROVENANCE, value=provenance)
        self._outcomes.labels(outcome).inc()
        self._log(outcome, call, queries, answer, reply, time.monotonic() - started)
        return reply

    def _log(
        self,
        outcome: str,
        call: Call,
        queries: Sequence[Query],
        answer: Answer,
        reply: api.FetchResponse,
        seconds: float,
    ) -> None:
        query, result = queries[answer.position], answer.result
        fields: dict[str, object] = {
            "ref": query.qualifiers.get(COMMIT) or query.qualifiers.get(BRANCH),
            "directory": query.directory or None,
        }
        if isinstance(result, Record):
            fields |= {"commit": result.exact.get(COMMIT), "checksum": result.exact.get(CHECKSUM)}
            fields["digest"] = f"{reply.digest.hash}/{reply.digest.size_bytes}"
            fields["size"] = self._records.size_of(result)
        fields["origin_bytes"] = sum(each.traffic.bytes_fetched for each in queries)
        fields["seconds"] = f"{seconds:.3f}"
        if reply.status.code:
            fields |= {"code": code_pb2.Code.Name(reply.status.code), "cause": reply.status.message}
        log_event(outcome, query.uri, call.caller, **fields)

    def _describe(
        self,
        record: Record,
        is_pushed: bool,
        request: api.FetchRequest,
        query: Query,
        reply: api.FetchResponse,
    ) -> None:
        reply.digest.CopyFrom(wire.digest_message(record.digest))
        echoed = query.qualifiers if request.ByteSize() <= MAX_BATCH_BYTES else {}
        for name, value in sorted({**echoed, **record.exact}.items()):
            reply.qualifiers.add(name=name, value=value)
        until = (
            record.expires if is_pushed and self._store.can_hold else self._records.promise(record)
        )
        if until is not None and until <= LATEST_TIME:
            reply.expires_at.seconds = int(until)

    def _wait(
        self, queries: Sequence[Query], oldest: float, timeout: float, call: Call, is_patient: bool
    ) -> Answer:
        """Unless the call `is_patient`, an outage of the origin ends its wait."""
        key = tuple(query.flight_key for query in queries)
        scope, outages = trio.CancelScope(), list[CasError]()

        def note(error: CasError) -> None:
            if not is_patient:
                outages.append(error)
                scope.cancel()

        async def wait() -> Answer:
            with scope, on_outage(note):
                return await self._fetches.answer(key, queries, oldest, timeout)
            if outages:
                return Answer(0, outages[0])
            raise CallError(code_pb2.CANCELLED, "the call has ended; the fetch goes on")

        def leave() -> None:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(scope.cancel)

        if not self._waiting.acquire(blocking=False):
            raise CallError(
                code_pb2.UNAVAILABLE, f"{MOST_WAITING} calls are waiting for fetches already"
            )
        try:
            if not call.context.add_callback(leave):
                leave()
            return trio.from_thread.run(wait, trio_token=self._token)
        finally:
            self._waiting.release()


def _check_qualifiers(asset: Asset) -> None:
    """A pushed asset may have any, but a fetch has to honour them all."""
    if asset.qualifiers.get(SUBMODULES, "true") not in ("true", "false"):
        raise invalid(f"the qualifier {quoted(SUBMODULES)} is true or false")
    names = (name for name in asset.qualifiers if name != SUBMODULES)
    unknown = [name for name in names if not is_supported(name)][:_MOST_VIOLATIONS]
    if unknown:
        detail = error_details_pb2.BadRequest()
        for name in unknown:
            description = f'"{clipped(name, _LONGEST_NAME)}" not supported'
            detail.field_violations.add(field="qualifiers.name", description=description)
        raise invalid(
            f"these qualifiers are not supported: {', '.join(map(quoted, unknown))}", detail
        )
    Integrity.parse(asset.qualifiers.get(CHECKSUM))


def _check_type(query: Query) -> None:
    kind = query.qualifiers.get(RESOURCE_TYPE, "").lower()
    if not query.is_directory and not is_download(query) and kind not in _TYPES_OF_A_PACKED_COMMIT:
        raise invalid(f"a repository is given as application/x-tar, not as {quoted(kind)}")
