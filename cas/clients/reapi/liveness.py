"""Tells a server that is down from one that is busy with a long request."""

from collections.abc import Awaitable, Callable

import trio

from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.protos.storage_pb2 import GetCapabilitiesRequest, ServerCapabilities
from cas.errors import OUTAGES, CasError
from cas.fetching.retry import stall_limit
from cas.util.tasks import SharedTasks

_PATIENCE_SECONDS = 1.0
_PROBE_SECONDS = 3.0
_REMEMBERED_SECONDS = 20.0


class Liveness:
    """Probes a server while someone waits for it. Any answer will do, even a refusal."""

    def __init__(self, channel: Callable[[], Awaitable[Channel]], nursery: trio.Nursery) -> None:
        self._channel = channel
        self._probes: SharedTasks[None, None] = SharedTasks(nursery)
        self._outage: CasError | None = None
        self._probed_at = 0.0

    @property
    def outage(self) -> CasError | None:
        """What the last probe met, if that was not long ago."""
        is_recent = self._outage and trio.current_time() < self._probed_at + _REMEMBERED_SECONDS
        return self._outage if is_recent else None

    async def wait_until_down(self) -> CasError:
        if self.outage:  # Nobody waits for this one, which notices that the server is back.
            self._probes.join(None, self._probe)
        while (outage := self.outage) is None:
            await trio.sleep(_PATIENCE_SECONDS)
            await self._probes.join(None, self._probe).wait()
        return outage

    async def _probe(self) -> None:
        try:
            channel = await self._channel()
            request = GetCapabilitiesRequest(instance_name=channel.instance)
            with stall_limit(_PROBE_SECONDS, channel.name):
                method = wire.CAPABILITIES + "GetCapabilities"
                await channel.call(method, request, ServerCapabilities)
        except CasError as error:
            self._outage = error if isinstance(error, OUTAGES) else None
        else:
            self._outage = None
        self._probed_at = trio.current_time()
