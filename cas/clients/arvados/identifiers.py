"""The names of things on a cluster."""

import re

PORTABLE_DATA_HASH = re.compile(r"[0-9a-f]{32}\+[0-9]{1,12}")
COLLECTION = re.compile(r"[0-9a-z]{5}-4zz18-[0-9a-z]{15}")
GROUP = re.compile(r"[0-9a-z]{5}-j7d0g-[0-9a-z]{15}")
USER = re.compile(r"[0-9a-z]{5}-tpzed-[0-9a-z]{15}")
STORAGE_CLASS = re.compile(r"[!-+\--<>-~]+")  # What fits in a header's list of NAME=COUNT.


def is_collection(identifier: str) -> bool:
    return bool(PORTABLE_DATA_HASH.fullmatch(identifier) or COLLECTION.fullmatch(identifier))


def is_project(identifier: str) -> bool:
    """A user's UUID names their home project."""
    return bool(GROUP.fullmatch(identifier) or USER.fullmatch(identifier))
