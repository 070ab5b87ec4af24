"""The lines in which a server says who asked for what: an event, its subject, and NAME=VALUE."""

import json
import logging
import re
from datetime import UTC, datetime
from typing import NamedTuple

from cas.util.text import redacted

log = logging.getLogger(__name__)

_LONGEST_VALUE = 500


class Caller(NamedTuple):
    """Who has made a request, without a secret."""

    label: str  # Its token's, or the name in its certificate.
    address: str


def log_event(event: str, subject: str, caller: Caller, **fields: object) -> None:
    """Leaves out the fields that are None."""
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    every = {"time": now, "caller": caller.label, "address": caller.address, **fields}
    pairs = (f"{name}={_word(value)}" for name, value in every.items() if value is not None)
    log.info("%s %s %s", event, _word(subject), " ".join(pairs))


def _word(value: object) -> str:
    """Quotes whatever could pass for another field."""
    text = redacted(str(value))[:_LONGEST_VALUE]
    return text if re.fullmatch(r'[^\s"\\]+', text) else json.dumps(text, ensure_ascii=False)
