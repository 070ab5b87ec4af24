"""Which proxy a URL goes through, by the rules of curl and git."""

import os
import re
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address, ip_network
from urllib.parse import unquote_to_bytes

from cas.errors import InputError
from cas.util.urls import scheme_of, site_of, split_url

_SCHEMES = ("http", "https", "socks4", "socks4a", "socks5", "socks5h")
_HOST = re.compile(r"[\w.-]+|[0-9a-f:.]+")


@dataclass(frozen=True)
class Proxy:
    """An HTTP or SOCKS proxy, and the user's name and password for it."""

    scheme: str
    host: str
    port: int
    login: tuple[bytes, bytes] | None = field(repr=False)

    @classmethod
    def parse(cls, text: str, setting: str) -> "Proxy":
        """Names only the `setting` in an error, as a password is where mistakes are made."""
        with suppress(InputError, UnicodeError):
            parts = split_url(text.strip() if scheme_of(text.strip()) else f"http://{text.strip()}")
            scheme = "socks4" if parts.scheme == "socks" else parts.scheme
            host = (parts.hostname or "").encode("idna").decode()
            if scheme in _SCHEMES and _HOST.fullmatch(host) and "@" not in "".join(parts[2:]):
                user, password = (
                    unquote_to_bytes(os.fsencode(each or ""))
                    for each in (parts.username, parts.password)
                )
                port = parts.port or (443 if scheme == "https" else 1080)
                return cls(scheme, host, port, (user, password) if user else None)
        raise InputError(
            f"{setting} is not SCHEME://[USER:PASSWORD@]HOST:PORT, with one of "
            f"{', '.join(_SCHEMES)}, and any of '/?#' in the password percent-encoded"
        )

    def __str__(self) -> str:
        return f"{self.scheme}://{authority(self.host, self.port)}"

    @property
    def is_socks(self) -> bool:
        return self.scheme.startswith("socks")

    @property
    def headers(self) -> dict[str, str]:
        if not self.login:
            return {}
        return {"Proxy-Authorization": f"Basic {b64encode(b':'.join(self.login)).decode()}"}


def authority(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def proxy_for(url: str, chosen: str | None) -> Proxy | None:
    """Returns the `chosen` one, or if that is None, the environment's. no_proxy overrules both."""
    scheme, host, port = site_of(url)
    # Not HTTP_PROXY, which the caller of a CGI program can set with a header.
    own = ("https_proxy", "HTTPS_PROXY") if scheme == "https" else ("http_proxy",)
    setting, text = _first_set(*own, "all_proxy", "ALL_PROXY")
    if chosen is not None:
        setting, text = "git's setting for the proxy", chosen
    exempt = _first_set("no_proxy", "NO_PROXY")[1].lower()
    if not text or exempt == "*":
        return None
    if any(_covers(entry, host or "", port) for entry in re.findall(r"[^,\s]+", exempt)):
        return None
    return Proxy.parse(text, setting)


def _first_set(*names: str) -> tuple[str, str]:
    return next(((name, value) for name in names if (value := os.environ.get(name))), ("", ""))


def _covers(entry: str, host: str, port: int) -> bool:
    """Says whether an entry of no_proxy names the host. As for git-lfs, it may have a port."""
    if re.fullmatch(rf"(\[.*\]|[^:]*):{port}", entry):
        entry = entry.rpartition(":")[0]
    try:
        address = ip_address(host)
    except ValueError:
        return f".{host.removesuffix('.')}".endswith(f".{entry.strip('.')}")
    with suppress(ValueError):
        return address in ip_network(entry.strip("[]"), strict=False)
    return False
