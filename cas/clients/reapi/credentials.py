"""The headers of a call: fixed ones, and those from a credential helper as Bazel defines it."""

import json
import re
import time
from collections.abc import Iterable
from datetime import datetime
from shutil import which

import trio

from cas.clients.reapi.remote import Remote
from cas.errors import DeniedError, InputError
from cas.util.text import quoted

Headers = tuple[tuple[str, str], ...]

_HELPER_SECONDS = 10.0
_DEFAULT_LIFETIME = 30 * 60.0
_EXPIRY_MARGIN = 30.0


def _checked(headers: Iterable[tuple[str, str]]) -> Headers:
    checked = tuple((name.strip().lower(), value.strip()) for name, value in headers)
    for name, value in checked:
        if not re.fullmatch(r"[0-9a-z_.-]+", name) or name.endswith("-bin"):
            # The name is not shown: a misplaced separator leaves the secret in it.
            raise InputError("a header name may have only letters, digits, '-', '_' and '.'")
        if not re.fullmatch(r"[ -~]*", value):
            raise InputError(f"the value of the header {name} is not printable ASCII")
    return checked


def choose_helper(helpers: Iterable[str], host: str) -> str | None:
    """From `[HOST=|*.DOMAIN=]PROGRAM` settings, the most specific, and of those the last."""
    chosen, best = None, -1
    for helper in helpers:
        pattern, _, program = helper.partition("=") if "=" in helper else ("", "", helper)
        pattern = pattern.lower()
        if pattern == host:
            rank = len(host) + 3
        elif not pattern or (pattern.startswith("*.") and f".{host}".endswith(pattern[1:])):
            rank = len(pattern)
        else:
            continue
        if rank >= best:
            chosen, best = program, rank
    return chosen


class Credentials:
    """The headers for one server. A helper's are kept until they expire or are refused."""

    def __init__(self, remote: Remote) -> None:
        self._fixed = _checked(remote.headers)
        address = remote.address
        is_unix = address.target.startswith("unix:/")
        authority = "localhost" if is_unix else address.target.removesuffix(":443")
        self._uri = f"https://{authority}/"  # As Bazel asks for a gRPC server.
        self._helper = choose_helper(remote.credential_helpers, re.sub(r":\d+$", "", authority))
        self._workspace = remote.workspace
        if self._helper:
            program: str | None = self._helper.replace("%workspace%", str(self._workspace))
            program = program and which(self._workspace / program if "/" in program else program)
            if program is None:
                raise InputError(f"the credential helper {self._helper} is not an executable file")
            self._helper = str(self._workspace / program)
        self._lock = trio.Lock()
        self._from_helper: Headers = ()
        self._expires = 0.0

    async def headers(self) -> Headers:
        if self._helper and time.time() >= self._expires:
            async with self._lock:
                if time.time() >= self._expires:
                    self._from_helper, self._expires = await self._ask(self._helper)
        return self._fixed + self._from_helper

    def expire(self) -> bool:
        """After a refusal. True if the next call may have other credentials."""
        self._expires = 0.0
        return self._helper is not None

    async def _ask(self, helper: str) -> tuple[Headers, float]:
        failure = f"the credential helper {helper}"
        try:
            with trio.fail_after(_HELPER_SECONDS):
                done = await trio.run_process(
                    [helper, "get"],
                    stdin=json.dumps({"uri": self._uri}).encode(),
                    capture_stdout=True,
                    capture_stderr=True,
                    check=False,
                    cwd=self._workspace,
                )
        except trio.TooSlowError:
            raise DeniedError(f"{failure} took longer than {_HELPER_SECONDS:g} s") from None
        except OSError as error:
            raise DeniedError(f"{failure} cannot be run: {error.strerror}") from None
        if done.returncode:
            said = f": {quoted(done.stderr.strip())}" if done.stderr.strip() else ""
            raise DeniedError(f"{failure} exited with status {done.returncode}{said}")
        try:
            return _parse_answer(done.stdout)
        except (ValueError, TypeError, AttributeError):
            raise DeniedError(f"{failure} did not print the JSON that the protocol asks") from None


def _parse_answer(output: bytes) -> tuple[Headers, float]:
    answer = json.loads(output)
    headers = answer.get("headers") or {}
    if not all(isinstance(values, list) for values in headers.values()):
        raise TypeError("a header's values must be a list")
    lifetime = _DEFAULT_LIFETIME
    if answer.get("expires"):
        left = datetime.fromisoformat(answer["expires"].upper()).timestamp() - time.time()
        lifetime = max(left - _EXPIRY_MARGIN, left / 2)
    pairs = ((name, value) for name, values in headers.items() for value in values)
    return _checked(pairs), time.time() + lifetime
