"""Signatures: proof that a token may read a block until some time."""

import hmac
import math
import re
import time
from dataclasses import dataclass, field
from enum import Enum, auto

_HINT = re.compile(r"\+A([0-9a-f]{40})@([0-9a-f]{8})(?![^+])")
_LAST_EXPIRY = 0xFFFFFFFF


class Validity(Enum):
    VALID = auto()
    EXPIRED = auto()
    INVALID = auto()


@dataclass(frozen=True)
class Signer:
    """Makes and checks the signatures in block locators."""

    key: bytes = field(repr=False)
    ttl: int

    def signature(self, block_hash: str, token: str, expiry: str) -> str:
        message = f"{block_hash}@{token}@{expiry}@{self.ttl:x}"
        return hmac.digest(self.key, message.encode(), "sha1").hex()

    def hint(self, block_hash: str, token: str) -> str:
        expiry = f"{min(math.ceil(time.time()) + self.ttl, _LAST_EXPIRY):08x}"
        return f"+A{self.signature(block_hash, token, expiry)}@{expiry}"

    def check(self, block_hash: str, hints: str, token: str) -> Validity:
        hint = _HINT.search(hints)
        if not hint or not hmac.compare_digest(hint[1], self.signature(block_hash, token, hint[2])):
            return Validity.INVALID
        return Validity.VALID if time.time() <= int(hint[2], 16) else Validity.EXPIRED
