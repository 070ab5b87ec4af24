"""How to reach a server, as the user gave it."""

import ipaddress
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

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
# The fields of a `Remote` that are about origins. Each is a flag, and a key of a config.
ORIGIN_FLAGS = {
    "forward_login": "Give --remote the login that git has for the origin, if that wants one.",
    "origin_fallback": "Go to the origin while --remote is down.",
}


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

    @property
    def authority(self) -> str:
        """As in an https URL."""
        return "localhost" if self.target.startswith("unix:/") else self.target.removesuffix(":443")

    @property
    def host(self) -> str:
        return re.sub(r":\d+$", "", self.authority)

    @property
    def is_private(self) -> bool:
        """Whether nobody on a network can read what is sent to it."""
        try:
            return self.secure or ipaddress.ip_address(self.host.strip("[]")).is_loopback
        except ValueError:
            return self.host == "localhost"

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
    option_prefix: str = ""  # For messages: `asset-` if its options are `--asset-header` and so on.
    assets: "Remote | None" = None  # The Remote Asset service, if it is not reached the same way.
    forward_login: bool = False  # Whether it is given git's login for an origin that wants one.
    origin_fallback: bool = False  # Whether origins are asked directly while it is down.

    def __post_init__(self) -> None:
        if reserved := _RESERVED_SEGMENTS.intersection(self.instance.split("/")):
            raise InputError(f"an instance name cannot contain the segment '{min(reserved)}'")
        if bool(self.client_certificate) != bool(self.client_key):
            raise InputError(
                f"--{self.option_prefix}tls-cert and --{self.option_prefix}tls-key go together"
            )
        if (self.ca_certificate or self.client_certificate) and not self.address.secure:
            raise InputError(f"the TLS options need a grpcs:// address, not {self.address}")
        if self.forward_login and not (address := (self.assets or self).address).is_private:
            raise InputError(
                f"a login is forwarded only over TLS or loopback, and {address} is neither; "
                "use grpcs://"
            )

    @property
    def identity(self) -> str:
        """Which servers answer. Records and pins are kept under it."""
        assets = self.assets or self
        if (assets.address, assets.instance) == (self.address, self.instance):
            return str(self.address)
        return f"{self.address} {assets.address} {assets.instance}"

    @property
    def asset_service(self) -> "Remote":
        """Of our credentials it gets only the helpers that were given for its host."""
        if self.assets is None:
            return self
        own, host = self.assets.credential_helpers, self.assets.address.host
        shared = () if choose_helper(own, host) else self.credential_helpers
        scoped = tuple(helper for helper in shared if split_helper(helper)[0])
        assets = replace(self.assets, forward_login=self.forward_login)
        if not choose_helper(scoped, host):
            return assets
        return replace(assets, credential_helpers=scoped, workspace=self.workspace)

    @property
    def anchored_helpers(self) -> list[str]:
        """For a file of settings, in which a relative path would mean something else."""
        helpers = []
        for pattern, program in map(split_helper, self.credential_helpers):
            program = program.replace("%workspace%", str(self.workspace))
            program = str(self.workspace / program) if "/" in program else program
            helpers.append(f"{pattern}={program}" if pattern or "=" in program else program)
        return helpers

    def with_flag(self, name: str, value: bool) -> "Remote":
        """`name` is one of `ORIGIN_FLAGS`."""
        changes: dict[str, Any] = {name: value}
        return replace(self, **changes)

    def with_assets(self, assets: "Remote | None") -> "Remote":
        if assets is None:
            return replace(self, assets=None)
        bare = Remote(self.address, workspace=assets.workspace, option_prefix=assets.option_prefix)
        assets_here = replace(assets, instance=assets.instance or self.instance)
        return replace(self, assets=None if assets == bare else assets_here)


def split_helper(setting: str) -> tuple[str, str]:
    """`[HOST=|*.DOMAIN=]PROGRAM` as the pattern, which may be empty, and the program."""
    pattern, equals, program = setting.partition("=")
    return (pattern.lower(), program) if equals else ("", setting)


def choose_helper(settings: Iterable[str], host: str) -> str | None:
    """The most specific, and of those the last."""
    chosen, best = None, -1
    for pattern, program in map(split_helper, settings):
        if pattern == host:
            rank = len(host) + 3
        elif not pattern or (pattern.startswith("*.") and f".{host}".endswith(pattern[1:])):
            rank = len(pattern)
        else:
            continue
        if rank >= best:
            chosen, best = program, rank
    return chosen
