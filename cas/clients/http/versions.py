"""Validators (an ETag, a date), and the one URL for which they hold."""

import re
from collections.abc import Mapping
from hashlib import sha256

from cas.clients.http.client import Response
from cas.util.urls import site_of, split_url

# As it is recorded: `etag`, `last-modified`, `encoding`, `range`, and `url`, a hash that is safe
# to store. Release 0.1.0 recorded no `url`, and such a version holds for none.
Version = dict[str, str]

# Query parameters that grant access for a while, and do not say to what.
_SIGNATURE = re.compile(
    r"(x-(amz|goog|oss)-[\w-]+|awsaccesskeyid|googleaccessid|key-pair-id|policy|hmac|jwt"
    r"|sig(n|nature)?|_*token_*|exp(ires?|iry)?|s[etpvr]|spr|sk[etsv]|sk[ot]id)=",
    re.I,
)


def version_of(response: Response) -> Version:
    version = {"etag": etag} if (etag := response.headers.get("ETag", "").strip()) else {}
    # A file that was written in the second of the reply can change again under the same date.
    if (response.seconds_until("Last-Modified") or 0) <= -1:
        version["last-modified"] = response.headers["Last-Modified"].strip()
    if version and response.encodings:  # Some servers give every encoding the same ETag.
        version["encoding"] = ",".join(response.encodings)
    return bound_to(version, response.url) if version else {}


def bound_to(version: Mapping[str, str], url: str) -> Version:
    parts = split_url(url)
    query = parts.query.split("&")
    if "etag" in version:  # A date alone says too little to risk taking two URLs for one.
        query = [each for each in query if not _SIGNATURE.match(each)]
    identity = repr((site_of(url), parts.path, "&".join(query)))
    return {**version, "url": sha256(identity.encode()).hexdigest()[:32]}


def holds_for(version: Mapping[str, str], url: str) -> bool:
    return bound_to(version, url) == version


def strong_etag(version: Mapping[str, str]) -> str | None:
    etag = version.get("etag")
    return None if not etag or etag.upper().startswith("W/") else etag


def strong_validator(version: Mapping[str, str]) -> str | None:
    """A weak ETag says that the bytes may differ, whatever the date."""
    return strong_etag(version) if "etag" in version else version.get("last-modified")


def contradicts(version: Mapping[str, str], response: Response) -> bool:
    """Whether the URL that gave `version` now gives another."""
    name = "etag" if "etag" in version else "last-modified"
    now = response.headers.get(name, "").strip().removeprefix("W/")
    return holds_for(version, response.url) and now not in ("", version[name].removeprefix("W/"))


def unless_unchanged(version: Mapping[str, str], url: str) -> dict[str, str]:
    """The headers that let `url` answer 304."""
    if not holds_for(version, url):
        return {}
    if "etag" in version:
        return {"if-none-match": version["etag"]}
    return {"if-modified-since": version["last-modified"]}
