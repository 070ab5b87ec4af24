"""Block servers, and the order in which to ask them for a block."""

from collections.abc import Iterable
from typing import NamedTuple

from cas.digest import MD5, Digest

_UUID_LENGTH = 27


class Service(NamedTuple):
    uuid: str
    url: str


def services_from_urls(urls: Iterable[str]) -> list[Service]:
    """Named as the Arvados SDKs name them, so that we all try them in the same order."""
    return [Service(f"00000-bi6l4-{number:015d}", url) for number, url in enumerate(urls)]


def rendezvous_order(block: Digest, services: Iterable[Service]) -> list[Service]:
    def weight(service: Service) -> bytes:
        tail = service.uuid[-15:] if len(service.uuid) == _UUID_LENGTH else service.uuid
        return MD5.digest_of((block.hash.hex() + tail).encode()).hash

    return sorted(services, key=weight, reverse=True)
