"""Where a server listens and whom it admits. Beyond loopback it needs TLS and credentials."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Flag, auto
from pathlib import Path

from cas.errors import InputError
from cas.util.listen import Listen
from cas.util.text import read_saved_text

OPT_OUT = "--insecure-open-to-network"

_MAX_TOKENS_BYTES = 4 << 20
_SHORTEST_TOKEN = 16
_COMMENT = re.compile(r"(^|\s)#.*")
_WORD = re.compile(r"[^\s,;\"']+")  # Shells and spreadsheets add quotes.


class Rights(Flag):
    """What a token allows."""

    NONE = 0
    FETCH = auto()
    PUSH = auto()
    ALL = FETCH | PUSH


class Tokens:
    """From a file of lines `TOKEN [fetch|push|fetch,push]`. Without rights, a token may fetch."""

    def __init__(self, rights: Mapping[bytes, Rights]) -> None:
        self._rights = rights

    @classmethod
    def load(cls, path: Path) -> "Tokens":
        rights: dict[bytes, Rights] = {}
        text = read_saved_text(path, _MAX_TOKENS_BYTES).decode(errors="replace")
        for number, line in enumerate(text.split("\n"), 1):
            if not (words := _WORD.findall(_COMMENT.sub("", line))):
                continue
            token, *names = words
            # No part of the line is shown, as any of it may be a secret.
            if not re.fullmatch(f"[!-~]{{{_SHORTEST_TOKEN},}}", token):
                raise InputError(
                    f"{path}, line {number}: a token is {_SHORTEST_TOKEN} or more ASCII "
                    "characters, without spaces, commas, semicolons or quotes"
                )
            if {name.lower() for name in names} - {"fetch", "push"}:
                raise InputError(f"{path}, line {number}: the rights are 'fetch' and 'push'")
            granted = Rights.NONE
            for name in names:
                granted |= Rights[name.upper()]
            key = _fingerprint(token)
            rights[key] = rights.get(key, Rights.NONE) | (granted or Rights.FETCH)
        if not rights:
            raise InputError(f"{path} has no token in it")
        return cls(rights)

    def rights_of(self, token: str) -> Rights:
        return self._rights.get(_fingerprint(token), Rights.NONE)


def _fingerprint(token: str) -> bytes:
    """Looked up in place of the token, so that the time taken says nothing about it."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


@dataclass(frozen=True)
class Exposure:
    """A server's address, TLS files and tokens, in a combination that is safe."""

    listen: Listen
    certificate: Path | None = None
    key: Path | None = None
    client_authority: Path | None = None
    tokens: Tokens | None = field(default=None, repr=False)
    is_opted_out: bool = False

    def __post_init__(self) -> None:
        if bool(self.certificate) != bool(self.key):
            raise InputError("--tls-cert and --tls-key go together")
        if self.client_authority and not self.certificate:
            raise InputError("--tls-client-ca needs --tls-cert and --tls-key")
        is_guarded = self.certificate and (self.tokens or self.client_authority)
        if not (self.listen.is_loopback or is_guarded or self.is_opted_out):
            raise InputError(
                f"{self.listen} is not loopback; give --tls-cert and --tls-key with --tokens or "
                f"--tls-client-ca, or accept the risk with {OPT_OUT}"
            )
