"""What may be reached on behalf of someone else, who must gain nothing from where we run."""

import re
import socket
from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from cas.errors import AddressError, DeniedError, InputError, UnavailableError
from cas.util.sockets import connect_to_any
from cas.util.text import quoted

IpAddress = IPv4Address | IPv6Address

SCHEMES = ("http", "https", "git")

_GLOBAL_UNICAST = IPv6Network("2000::/3")
_NAT64 = IPv6Network("64:ff9b::/96")
# Not every Python knows the first two. The last is Azure's service for its own machines.
_SPECIAL = tuple(map(ip_network, ("192.0.0.0/24", "2001::/23", "168.63.129.16/32")))
_NAME = re.compile(r"(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*")


def _unwrapped(address: IpAddress) -> IpAddress:
    """The IPv4 address that an IPv6 one leads to, if it does."""
    if isinstance(address, IPv4Address):
        return address
    if address in _NAT64:
        return IPv4Address(address.packed[-4:])
    return address.ipv4_mapped or address.sixtofour or address


def is_public(address: IpAddress) -> bool:
    address = _unwrapped(address)
    if isinstance(address, IPv6Address) and address not in _GLOBAL_UNICAST:
        return False
    is_special = address.is_multicast or any(address in network for network in _SPECIAL)
    return address.is_global and not is_special


@dataclass(frozen=True)
class Allowance:
    """A host, `*.DOMAIN` or network that may be reached although it is not public."""

    place: str | IPv4Network | IPv6Network
    port: int | None = None

    @classmethod
    def parse(cls, text: str) -> "Allowance":
        host, port = text.strip().lower(), None
        match = re.fullmatch(r"(\[.*\]|[^:]*):(\d{1,5})", host)
        if match and int(match[2]) <= 65535:
            host, port = match[1], int(match[2])
        try:
            return cls(ip_network(host.strip("[]"), strict=False), port)
        except ValueError:
            if not _NAME.fullmatch(host.removesuffix(".")):
                raise InputError(
                    f"{quoted(text)} is not HOST, HOST:PORT, *.DOMAIN or ADDRESS/BITS"
                ) from None
        return cls(host.removesuffix("."), port)

    def covers(self, host: str, port: int, address: IpAddress) -> bool:
        if self.port not in (None, port):
            return False
        if not isinstance(self.place, str):
            return address in self.place or _unwrapped(address) in self.place
        host = host.lower().removesuffix(".")
        if self.place[0] != "*":
            return host == self.place
        # A resolver may stop at a NUL or a space, and so never see the domain.
        return host.endswith(self.place[1:]) and bool(_NAME.fullmatch(host))


@dataclass(frozen=True)
class OriginPolicy:
    """Under one, nothing uses local files, ssh, proxies or the user's own credentials."""

    allowances: tuple[Allowance, ...] = ()
    # A SOCKS proxy that applies this policy, for git, which makes its own connections.
    proxy: str = ""

    def permitted(self, host: str, port: int, found: Iterable[str]) -> list[str]:
        """Those of the addresses `found` for `host` that may be connected to. Raises if none."""
        addresses = [
            text
            for text in dict.fromkeys(found)
            if is_public(address := ip_address(text))
            or any(each.covers(host, port, address) for each in self.allowances)
        ]
        if not addresses:
            raise DeniedError(
                f"{quoted(host)} is not a public address, and no --allow-origin permits it"
            )
        return addresses

    def resolve(self, host: str, port: int) -> list[str]:
        """Blocks. Connect to these and not to the name, whose next answer may be another."""
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except (OSError, ValueError) as error:
            may_pass = getattr(error, "errno", None) == socket.EAI_AGAIN
            kind = UnavailableError if may_pass else AddressError
            raise kind(f"cannot find the host {quoted(host)}") from None
        return self.permitted(host, port, (str(each[4][0]) for each in found))

    def connect(self, host: str, port: int, timeout: float) -> socket.socket:
        """Blocks."""
        return connect_to_any([(each, port) for each in self.resolve(host, port)], timeout)


def check_scheme(uri: str) -> None:
    scheme, separator, _ = uri.partition("://")
    if not separator or scheme.lower() not in SCHEMES:
        raise DeniedError("the server fetches only from http, https and git URLs")
