"""The address on which a server, or a daemon's metrics, listens."""

import ipaddress
import re
from dataclasses import dataclass

from cas.errors import InputError
from cas.util.text import quoted


@dataclass(frozen=True)
class Listen:
    host: str
    port: int  # 0 for any that is free.

    @classmethod
    def parse(cls, text: str) -> "Listen":
        match = re.fullmatch(r"(?:(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*)):)?(\d{1,5})", text.strip())
        if match is None or int(match[3]) > 65535:
            raise InputError(f"{quoted(text)} is not an address; write it as HOST:PORT")
        host = (match[1] or match[2] or "localhost").lower()
        return cls("127.0.0.1" if host == "localhost" else host, int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False
