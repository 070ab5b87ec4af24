"""The client's side of SOCKS 4, 4a and 5 (RFC 1928 and 1929). It all blocks."""

import socket
from contextlib import suppress
from ipaddress import ip_address

from cas.clients.http.proxies import Proxy
from cas.errors import AddressError, CasError, ProxyRefusalError, UnavailableError
from cas.util.sockets import addresses_of

_CONNECT = 1
_NO_LOGIN, _PASSWORD = 0, 2
_IPV4, _NAME, _IPV6 = 1, 3, 4
_NOT_ALLOWED, _UNSUPPORTED = 2, (7, 8)
_GRANTED_4, _FAILED_4 = 90, 91
_NAME_FOLLOWS = bytes([0, 0, 0, 1])


def open_tunnel(connected: socket.socket, proxy: Proxy, host: str, port: int) -> None:
    """Has the proxy at the other end of `connected` join it to the host."""
    if proxy.scheme in ("socks4", "socks5"):  # The others look the name up themselves.
        host = min((each[0] for each in addresses_of(host, port)), key=lambda each: ":" in each)
    packed = b""
    with suppress(ValueError):
        packed = ip_address(host).packed
    if proxy.scheme.startswith("socks5"):
        _log_in(connected, proxy)
        _ask_version_5(connected, proxy, host, packed, port)
    else:
        _ask_version_4(connected, proxy, host, packed, port)


def _ask_version_4(peer: socket.socket, proxy: Proxy, host: str, packed: bytes, port: int) -> None:
    user = (proxy.login[0] if proxy.login else b"") + b"\0"
    place = packed + user if len(packed) == 4 else _NAME_FOLLOWS + user + host.encode() + b"\0"
    peer.sendall(bytes([4, _CONNECT]) + port.to_bytes(2) + place)
    code = _reply(peer, proxy, version=0)
    _read(peer, 6)
    if code != _GRANTED_4:
        raise _failure(proxy, code, may_pass=code == _FAILED_4)


def _log_in(peer: socket.socket, proxy: Proxy) -> None:
    methods = bytes([_NO_LOGIN, _PASSWORD] if proxy.login else [_NO_LOGIN])
    peer.sendall(b"\5" + _counted(methods))
    method = _reply(peer, proxy, version=5)
    if method == _PASSWORD and proxy.login:
        peer.sendall(b"\1" + b"".join(map(_counted, proxy.login)))
        if _read(peer, 2)[1]:
            raise ProxyRefusalError(f"the proxy {proxy} refuses the login")
    elif method != _NO_LOGIN:
        which = "another kind of" if proxy.login else "a"
        raise ProxyRefusalError(f"the proxy {proxy} wants {which} login")


def _ask_version_5(peer: socket.socket, proxy: Proxy, host: str, packed: bytes, port: int) -> None:
    kind = {4: _IPV4, 16: _IPV6, 0: _NAME}[len(packed)]
    place = packed or _counted(host.encode())
    peer.sendall(bytes([5, _CONNECT, 0, kind]) + place + port.to_bytes(2))
    if code := _reply(peer, proxy, version=5):
        raise _failure(proxy, code, may_pass=code not in (_NOT_ALLOWED, *_UNSUPPORTED))
    kind = _read(peer, 2)[1]  # The address that it has bound follows, and is of no use to us.
    _read(peer, ({_IPV4: 4, _IPV6: 16}.get(kind) or _read(peer, 1)[0]) + 2)


def _counted(text: bytes) -> bytes:
    if len(text) > 255:
        raise CasError("SOCKS takes no host, user or password of over 255 bytes")
    return bytes([len(text)]) + text


def _reply(peer: socket.socket, proxy: Proxy, version: int) -> int:
    found, code = _read(peer, 2)
    if found != version:
        raise AddressError(f"the proxy {proxy} does not speak that protocol")
    return code


def _read(peer: socket.socket, count: int) -> bytes:
    data = b""
    while len(data) < count:
        if not (more := peer.recv(count - len(data))):
            raise ConnectionError("the proxy has closed the connection")
        data += more
    return data


def _failure(proxy: Proxy, code: int, *, may_pass: bool) -> CasError:
    if may_pass:
        return UnavailableError(f"the proxy {proxy} cannot connect to it (SOCKS reply {code})")
    return ProxyRefusalError(f"the proxy {proxy} refuses to connect to it (SOCKS reply {code})")
