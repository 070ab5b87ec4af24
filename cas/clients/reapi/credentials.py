"""The headers of a call: fixed ones, and those from a credential helper as Bazel defines it."""

import json
import math
import re
import time
from base64 import b64decode
from collections import defaultdict
from copy import copy
from dataclasses import dataclass, field
from datetime import datetime
from itertools import starmap
from shutil import which

import trio

from cas.clients.reapi.remote import Remote, choose_helper
from cas.errors import CasError, DeniedError, InputError
from cas.util.text import quoted

Headers = tuple[tuple[str, str | bytes], ...]

_HELPER_SECONDS = 10.0
_DEFAULT_LIFETIME = 30 * 60.0
_EXPIRY_MARGIN = 30.0


def _checked(name: str, value: str) -> tuple[str, str | bytes]:
    name, value = name.strip().lower(), value.strip()
    if not re.fullmatch(r"[0-9a-z_.-]+", name):
        # The name is not shown: a misplaced separator leaves the secret in it.
        raise InputError("a header name may have only letters, digits, '-', '_' and '.'")
    if not re.fullmatch(r"[ -~]*", value):
        raise InputError(f"the value of the header {name} is not printable ASCII")
    try:
        return name, b64decode(value + "==") if name.endswith("-bin") else value
    except ValueError:
        raise InputError(f"the value of the header {name} is not base64") from None


@dataclass
class _Answer:
    """What the helper last said for one service."""

    lock: trio.Lock = field(default_factory=trio.Lock)
    outcome: Headers | CasError = ()
    given_at: float = -math.inf
    expires: float = 0.0


class Credentials:
    """The headers for one server. A helper's are kept until they expire or are refused."""

    def __init__(self, remote: Remote) -> None:
        self._fixed = tuple(starmap(_checked, remote.headers))
        self._authority = remote.address.authority
        self._workspace = remote.workspace
        self._answers: defaultdict[str, _Answer] = defaultdict(_Answer)
        self.helper = choose_helper(remote.credential_helpers, remote.address.host)
        if self.helper:
            program: str | None = self.helper.replace("%workspace%", str(self._workspace))
            program = program and which(self._workspace / program if "/" in program else program)
            if program is None:
                raise InputError(f"the credential helper {self.helper} is not an executable file")
            self.helper = str(self._workspace / program)

    async def headers(self, method: str, refused: Headers | None = None) -> Headers:
        """Given those that the server has just `refused`, the helper is asked for others."""
        if not self.helper:
            return self._fixed
        # As under Bazel, a token is for one service: its URI may be the audience of a JWT.
        uri = f"https://{self._authority}{method.rpartition('/')[0]}"
        answer, asked_at = self._answers[uri], trio.current_time()
        async with answer.lock:
            is_usable = time.time() < answer.expires and answer.outcome != refused
            if not is_usable and answer.given_at < asked_at:  # Those who waited share one answer.
                try:
                    given, answer.expires = await self._ask(self.helper, uri)
                    answer.outcome = self._fixed + given
                except CasError as error:
                    answer.outcome, answer.expires = error, 0.0
                answer.given_at = trio.current_time()
            if isinstance(answer.outcome, CasError):
                raise copy(answer.outcome)
            return answer.outcome

    async def _ask(self, helper: str, uri: str) -> tuple[Headers, float]:
        failure = f"the credential helper {helper}"
        try:
            with trio.fail_after(_HELPER_SECONDS):
                done = await trio.run_process(
                    [helper, "get"],
                    stdin=json.dumps({"uri": uri}).encode(),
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
        except (ValueError, TypeError, AttributeError, RecursionError):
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
    return tuple(starmap(_checked, pairs)), time.time() + lifetime
