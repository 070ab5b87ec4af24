"""Block servers, and the order in which to ask them for a block."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cas.digest import MD5, Digest

_UUID_LENGTH = 27
_CLUSTER_HINT = re.compile(r"\+K@([0-9a-z]{5})(?![^+])")


class Service(NamedTuple):
    """A block server, as the API lists it."""

    uuid: str
    url: str
    is_writable: bool = True
    is_gateway: bool = False  # Asked only for blocks whose hint names it.


def services_from_urls(urls: Iterable[str]) -> list[Service]:
    """Named as the Arvados SDKs name them, so that we all try them in the same order."""
    return [Service(f"00000-bi6l4-{number:015d}", url) for number, url in enumerate(urls)]


def rendezvous_order(block: Digest, services: Iterable[Service]) -> list[Service]:
    def weight(service: Service) -> bytes:
        tail = service.uuid[-15:] if len(service.uuid) == _UUID_LENGTH else service.uuid
        return MD5.digest_of((block.hash.hex() + tail).encode()).hash

    return sorted(services, key=weight, reverse=True)


def reading_order(block: Digest, hints: str, services: Sequence[Service]) -> list[Service]:
    """Those that a +K hint names come first. Another cluster's proxy has its id as `uuid`."""
    foreign = [
        Service(cluster, f"https://keep.{cluster}.arvadosapi.com", False, True)
        for cluster in dict.fromkeys(_CLUSTER_HINT.findall(hints))
    ]
    words = hints.split("+")
    hinted = [each for each in services if f"K@{each.uuid}" in words]
    others = (each for each in services if not each.is_gateway and each not in hinted)
    return [*foreign, *hinted, *rendezvous_order(block, others)]
