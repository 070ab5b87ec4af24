"""Checks the headers that a user gives. It spares git's start the import of an HTTP client."""

import re
from collections.abc import Mapping

from cas.errors import InputError


def checked_headers(headers: Mapping[str, str]) -> dict[str, str]:
    for name, value in headers.items():
        if not re.fullmatch(r"[!#-'*+.0-9A-Z^-z|~-]+", name):
            raise InputError("a header name may have only letters, digits and '-'")
        if not re.fullmatch(r"[\t -~]*", value):
            raise InputError(f"the value of the header {name} is not printable ASCII")
    return {name.lower(): value.strip() for name, value in headers.items()}
