"""The ARVADOS_* settings, from the environment and from settings.conf."""

import hmac
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from cas.errors import InputError
from cas.util.text import quoted, read_saved_text, redacted

_MAX_SETTINGS_BYTES = 1 << 20
_SETTING = re.compile(r"(?:export\s+)?(\w+)\s*=\s*(.*)")
_HOST = r"(\[[0-9a-fA-F:.]+\]|[\w.-]+)(:\d{1,5})?"


@dataclass(frozen=True)
class Settings:
    api_url: str = ""
    token: str = field(default="", repr=False)
    insecure: bool = False
    service_urls: tuple[str, ...] = ()

    @property
    def authorization(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.token}"} if self.token else {}

    def authorization_at(self, cluster: str) -> dict[str, str]:
        """Anyone can write a hint, so another cluster gets a token that is good only there."""
        match = re.match(r"v2/([^/]+)/([^/]+)", self.token)
        if match is None:
            return {}
        salted = hmac.digest(match[2].encode(), cluster.encode(), "sha1").hex()
        return {"Authorization": f"Bearer v2/{match[1]}/{salted}"}


def load_settings() -> Settings:
    values = _read_settings_file() | {name: value.strip() for name, value in os.environ.items()}
    address = values.get("ARVADOS_API_HOST", "").lower()
    scheme = "http" if address.startswith("http://") else "https"
    host = address.removeprefix(f"{scheme}://").rstrip("/")
    if host and not re.fullmatch(_HOST, host):
        raise InputError(f"ARVADOS_API_HOST is {quoted(redacted(host))}; write it as HOST[:PORT]")
    token = values.get("ARVADOS_API_TOKEN", "")
    if not re.fullmatch(r"[!-~]*", token):
        raise InputError("ARVADOS_API_TOKEN has a space or a character that is not ASCII in it")
    key = "ARVADOS_KEEP_SERVICES" if values.get("ARVADOS_KEEP_SERVICES") else "ARVADOS_KEEP_PROXY"
    urls = tuple(url.rstrip("/") for url in values.get(key, "").split())
    for url in urls:
        if not re.fullmatch(rf"https?://{_HOST}(/[!-~]*)?", url):
            raise InputError(
                f"{key} has {quoted(redacted(url))}; "
                "write it as http[s]://HOST:PORT, with spaces between servers"
            )
    insecure = values.get("ARVADOS_API_HOST_INSECURE", "").lower() in ("1", "t", "true", "y", "yes")
    return Settings(host and f"{scheme}://{host}", token, insecure, urls)


def _settings_paths() -> list[Path]:
    """In the order of the Python SDK. It only warns of the last, where XDG_CONFIG_HOME is set."""

    def listed(name: str, default: str = "") -> list[str]:
        return list(filter(os.path.isabs, (os.environ.get(name) or default).split(":")))

    usual, chosen = os.path.expanduser("~/.config"), os.environ.get("XDG_CONFIG_HOME", "")
    bases = (
        chosen if os.path.isabs(chosen) else usual,
        *listed("XDG_CONFIG_DIRS", "/etc/xdg"),
        usual,
    )
    folders = (*listed("CONFIGURATION_DIRECTORY"), *(f"{base}/arvados" for base in bases))
    return [Path(folder, "settings.conf") for folder in folders]


def _read_settings_file() -> dict[str, str]:
    path = next(filter(os.path.isfile, _settings_paths()), None)
    has_others = any(name.startswith("ARVADOS_") for name in os.environ)
    if path is None or (has_others and not os.access(path, os.R_OK)):  # It may be root's.
        return {}
    values = {}
    text = read_saved_text(path, _MAX_SETTINGS_BYTES).decode(errors="replace")
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line and not line.startswith("#"):
            match = _SETTING.fullmatch(line)
            if match is None:  # The line is not shown, as it may be the token.
                raise InputError(f"{path}, line {number}: expected NAME=VALUE")
            values[match[1].upper()] = re.sub(r"""^(["'])(.*)\1$""", r"\2", match[2])
    return values
