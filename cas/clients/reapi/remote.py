"""How to reach a server, as the user gave it."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from cas.errors import InputError
from cas.util.text import quoted, redacted

_ADDRESS = re.compile(
    r"(?P<scheme>grpcs?)://(?P<host>\[[0-9a-f:.]+\]|[\w.-]+)(?::(?P<port>\d{1,5}))?/?", re.I
)
_RESERVED_SEGMENTS = frozenset(
    (
        "blobs",
        "uploads",
        "actions",
        "actionResults",
        "operations",
        "capabilities",
        "compressed-blobs",
    )
)


@dataclass(frozen=True)
class Address:
    """Where a gRPC server listens."""

    target: str  # In gRPC's own naming.
    secure: bool

    @classmethod
    def parse(cls, text: str) -> "Address":
        if text.startswith("unix:") and (path := text.removeprefix("unix:").removeprefix("//")):
            return cls(f"unix:{Path(path).absolute()}", secure=False)
        match = _ADDRESS.fullmatch(text)
        if match is None or not 0 < int(match["port"] or 1) < 65536:
            raise InputError(
                f"{quoted(redacted(text))} is not a server address; "
                "use grpc://HOST:PORT, grpcs://HOST:PORT or unix:PATH"
            )
        secure = match["scheme"].lower() == "grpcs"
        return cls(f"{match['host'].lower()}:{match['port'] or (443 if secure else 80)}", secure)

    def __str__(self) -> str:
        if self.target.startswith("unix:/"):
            return self.target
        return f"{'grpcs' if self.secure else 'grpc'}://{self.target}"


@dataclass(frozen=True)
class Remote:
    """A server's address, instance and credentials."""

    address: Address
    instance: str = ""
    ca_certificate: Path | None = None
    client_certificate: Path | None = None
    client_key: Path | None = None
    headers: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    credential_helpers: tuple[str, ...] = ()
    workspace: Path = field(default_factory=Path.cwd)  # Where the helpers run.

    def __post_init__(self) -> None:
        if reserved := _RESERVED_SEGMENTS.intersection(self.instance.split("/")):
            raise InputError(f"an instance name cannot contain the segment '{min(reserved)}'")
        if bool(self.client_certificate) != bool(self.client_key):
            raise InputError("--tls-cert and --tls-key go together")
        if (self.ca_certificate or self.client_certificate) and not self.address.secure:
            raise InputError(f"the TLS options need a grpcs:// address, not {self.address}")
