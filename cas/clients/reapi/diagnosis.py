"""Tells a wrong address or TLS setting, which waiting will not cure, from a server that is down."""

import re
import socket
import ssl
from contextlib import suppress
from functools import partial

from cas.clients.reapi.remote import Remote
from cas.util.threads import run_blocking

_NOT_GRPC = "this is a web server, not gRPC; check the port, and any proxy before it"
_NEEDS_TLS = "the server wants TLS; use grpcs://"
_NEEDS_CERTIFICATE = "the server wants a client certificate; give --{0}tls-cert and --{0}tls-key"
_REFUSES_CERTIFICATE = "the server refuses the client certificate; check --{0}tls-cert"
# By what gRPC's own library says. Anchored, as a server may quote such words about an origin.
_CONNECTING = "failed to connect to all addresses.*"
_REMEDIES = {
    "(DNS resolution failed|errors resolving)": "the host's name cannot be resolved",
    _CONNECTING + "proxy returned response code 407": "the proxy wants a login, or another one",
    _CONNECTING + "proxy returned response code 40[0-5]": "the proxy refuses to connect to it",
    _CONNECTING + "WRONG_VERSION_NUMBER": "the server does not speak TLS; use grpc://",
    _CONNECTING + "CERTIFICATE_VERIFY_FAILED": "its certificate is not trusted; check --{0}tls-ca",
    _CONNECTING + "(hostname verification|peer name)": "its certificate is for another host",
    _CONNECTING + "CERTIFICATE_REQUIRED": _NEEDS_CERTIFICATE,
    _CONNECTING + "ALERT_(UNKNOWN_CA|BAD_CERTIFICATE|CERTIFICATE_)": _REFUSES_CERTIFICATE,
    _CONNECTING + "create security handshaker": (
        "the files of --{0}tls-ca, --{0}tls-cert and --{0}tls-key must be valid, "
        "and the key unencrypted and the certificate's own"
    ),
    _CONNECTING + r"(http1\.x server|Expected SETTINGS|ALPN|NO_APPLICATION_PROTOCOL)": _NOT_GRPC,
    _CONNECTING + "(ALERT_PROTOCOL_VERSION|UNSUPPORTED_PROTOCOL)": "its TLS is of another version",
    "Received http2 header with status: (3..|400|405|415)": _NOT_GRPC,
}
_HUNG_UP = re.compile(
    _CONNECTING + r"ipv[46]:(?:\[|%5B)?([0-9a-f.:]+?)(?:\]|%5D)?:(\d+): "
    r".*(closed|reset by peer|broken pipe|end of TCP|TSI_|SETTINGS|HTTP/2)",
    re.I,
)
_PROBE_SECONDS = 2.0
_HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_HANDSHAKE, _SERVER_HELLO, _CERTIFICATE_REQUEST = 22, 2, 13


async def find_mistake(details: str, remote: Remote) -> str | None:
    """The cause and its remedy, given the details of a failure on a channel that never worked."""
    found = (said for pattern, said in _REMEDIES.items() if re.match(pattern, details, re.I))
    remedy = next(found, None)
    # A proxy whose server is down hangs up too, so this alone proves nothing.
    if remedy in (None, _NOT_GRPC) and (peer := _HUNG_UP.match(details)):
        probe = partial(_probe, (peer[1], int(peer[2])), remote)
        remedy = await run_blocking(probe, abandon=True) or remedy
    return remedy and remedy.format(remote.option_prefix)


def _probe(peer: tuple[str, int], remote: Remote) -> str | None:
    """Shakes hands once more, to see how far that gets. It sends no call and no header."""
    seen: set[int] = set()

    def note(_: object, direction: str, _version: int, layer: int, kind: int, _data: bytes) -> None:
        if direction == "read" and layer == _HANDSHAKE:
            seen.add(kind)

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    context._msg_callback = note  # type: ignore[attr-defined]  # Nothing public tells this.
    host = remote.address.host.strip("[]")
    is_accepted = False
    with suppress(OSError):
        if remote.client_certificate:
            context.load_cert_chain(remote.client_certificate, remote.client_key, password="")
            context.maximum_version = ssl.TLSVersion.TLSv1_2  # It refuses within the handshake.
        with socket.create_connection(peer, _PROBE_SECONDS) as plain:
            try:
                with context.wrap_socket(plain, server_hostname=host) as secure:
                    is_accepted = bool(remote.client_certificate) or (
                        secure.send(_HTTP2_PREFACE) > 0 and secure.recv(1) != b""
                    )
            except TimeoutError:
                is_accepted = True  # At least it was not refused.
    if not remote.address.secure:
        return _NEEDS_TLS if _SERVER_HELLO in seen else None
    if _CERTIFICATE_REQUEST in seen and not is_accepted:
        return _REFUSES_CERTIFICATE if remote.client_certificate else _NEEDS_CERTIFICATE
    return None
