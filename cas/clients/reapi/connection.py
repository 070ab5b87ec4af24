"""Connections to a gRPC server. It does without trio, so one can be made while that is imported."""

import os
import ssl
from contextlib import suppress
from pathlib import Path

# Read once, on import. We never fork without exec, and we report failures ourselves.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

import grpc

from cas.clients.reapi.remote import Remote
from cas.errors import CasError, InputError
from cas.util.text import read_saved_text

__all__ = [
    "MAX_MESSAGE_BYTES",
    "connect",
    "connect_early",
    "grpc",
    "read_pem",
    "take_connection",
    "tls_of",
]

MAX_MESSAGE_BYTES = 64 << 20  # bazel-remote answers GetTree in a single message.

# No keepalive pings: a server with default settings hangs up on a client that sends them.
_OPTIONS = (
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.initial_reconnect_backoff_ms", 100),
    # Calls fail at once during this pause, so it must be shorter than a brief try in an outage.
    ("grpc.max_reconnect_backoff_ms", 200),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.primary_user_agent", "fsmount"),
)
_MAX_PEM_BYTES = 4 << 20

_early: dict[Remote, grpc.Channel] = {}


def read_pem(path: Path | None) -> bytes | None:
    if path is None:
        return None
    pem = read_saved_text(path, _MAX_PEM_BYTES)
    if b"-----BEGIN " not in pem:
        raise InputError(f"{path} is not in PEM format")
    return pem


def tls_of(remote: Remote) -> grpc.ChannelCredentials | None:
    if not remote.address.secure:
        return None
    authorities = remote.ca_certificate
    # grpcio brings its own authorities, but the system's are the ones that an operator keeps.
    if authorities is None and (system_bundle := ssl.get_default_verify_paths().cafile):
        authorities = Path(system_bundle)
    return grpc.ssl_channel_credentials(
        read_pem(authorities), read_pem(remote.client_key), read_pem(remote.client_certificate)
    )


def connect(remote: Remote, tls: grpc.ChannelCredentials | None) -> grpc.Channel:
    """Nothing is sent until the first call."""
    if tls is None:
        # A proxy from the environment would take a login that is meant for loopback elsewhere.
        direct = [("grpc.enable_http_proxy", 0)] if remote.forward_login else []
        return grpc.insecure_channel(remote.address.target, [*_OPTIONS, *direct])
    return grpc.secure_channel(remote.address.target, tls, _OPTIONS)


def connect_early(remote: Remote) -> None:
    """Starts the handshakes in gRPC's own threads. Any failure is left for the first call."""
    if remote.ca_certificate or remote.client_certificate:
        return  # A user's path may stall, and there is no timeout yet.
    with suppress(CasError, AttributeError):
        channel = _early[remote] = connect(remote, tls_of(remote))
        # The public way starts a thread that polls, and that holds up closing.
        channel._channel.check_connectivity_state(True)  # type: ignore[attr-defined]


def take_connection(remote: Remote) -> grpc.Channel | None:
    return _early.pop(remote, None)
