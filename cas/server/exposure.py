"""Where a server listens and whom it admits. Beyond loopback it needs TLS and credentials."""

import hashlib
import re
from dataclasses import dataclass, field
from enum import Flag, auto
from pathlib import Path
from typing import NamedTuple

from cas.errors import InputError, concerning
from cas.util.listen import Listen
from cas.util.text import read_saved_text

OPT_OUT = "--insecure-open-to-network"

_MAX_TOKENS_BYTES = 4 << 20
_SHORTEST_TOKEN = 16
_COMMENT = re.compile(r"(^|\s)#.*")
_LABEL = re.compile(r"label=([\w.@/-]{1,64})", re.I)
_WORD = re.compile(r"[^\s,;\"']+")  # Shells and spreadsheets add quotes.
_QUOTE_OF_A_LABEL = re.compile(r"(?i)(?<=\Wlabel=)[\"']")


class Rights(Flag):
    """What a token allows."""

    NONE = 0
    FETCH = auto()
    PUSH = auto()
    ALL = FETCH | PUSH


class Holder(NamedTuple):
    """What the log calls whoever has a token, and what they may do."""

    label: str
    rights: Rights


class Tokens:
    """From a file of lines `TOKEN [fetch,push] [label=NAME]`. Without rights, a token may fetch."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._holders: dict[bytes, Holder] = {}

    @classmethod
    def load(cls, path: Path) -> "Tokens":
        (tokens := cls(path)).reload()
        return tokens

    def reload(self) -> None:
        """Changes nothing if the file has a mistake."""
        holders: dict[bytes, Holder] = {}
        text = read_saved_text(self._path, _MAX_TOKENS_BYTES).decode(errors="replace")
        for number, line in enumerate(text.split("\n"), 1):
            if words := _WORD.findall(_QUOTE_OF_A_LABEL.sub("", _COMMENT.sub("", line))):
                with concerning(f"{self._path}, line {number}"):
                    label, rights = _holder(words)
                earlier = holders.get(key := _fingerprint(words[0]), (f"line-{number}", rights))
                holders[key] = Holder(label or earlier[0], rights | earlier[1])
        if not holders:
            raise InputError(f"{self._path} has no token in it")
        self._holders = holders

    def find(self, token: str) -> Holder:
        stranger = Holder("unknown-token" if token else "no-token", Rights.NONE)
        return self._holders.get(_fingerprint(token), stranger)

    def rights_of(self, token: str) -> Rights:
        return self.find(token).rights


def _holder(words: list[str]) -> Holder:
    """No part of the line is shown in a message, as any of it may be a secret."""
    token, *rest = words
    if token.lower().startswith("label="):
        raise InputError("the token comes first, before label=NAME")
    if not re.fullmatch(f"[!-~]{{{_SHORTEST_TOKEN},}}", token):
        raise InputError(
            f"a token is {_SHORTEST_TOKEN} or more ASCII characters, without spaces, commas, "
            "semicolons or quotes"
        )
    label, rights = "", Rights.NONE
    for word in rest:
        if word.lower() in ("fetch", "push"):
            rights |= Rights[word.upper()]
        elif match := _LABEL.fullmatch(word):
            label = match[1]
        else:
            raise InputError(
                "the rights are 'fetch' and 'push', and a label is label=NAME, with up to 64 "
                "letters, digits and . _ - @ /"
            )
    return Holder(label, rights or Rights.FETCH)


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
