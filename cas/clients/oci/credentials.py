"""Logins for registries, from Docker's config.json and the credential helpers that it names."""

import base64
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import trio

from cas.clients.oci.reference import DOCKER_HUB
from cas.errors import DeniedError, InputError
from cas.util.documents import Fields, json_object
from cas.util.text import quoted, read_saved_text
from cas.util.threads import run_blocking

_HUB_SERVER = "https://index.docker.io/v1/"
_MAX_CONFIG_BYTES = 4 << 20
_HELPER_SECONDS = 30.0
_TOKEN_USER = "<token>"


@dataclass(frozen=True)
class Login:
    user: str
    secret: str = field(repr=False)

    @property
    def is_identity_token(self) -> bool:
        return self.user == _TOKEN_USER


def server_name(registry: str) -> str:
    """What `docker login` files a registry under."""
    return _HUB_SERVER if registry == DOCKER_HUB else registry


def _host_of(server: str) -> str:
    return server.strip().lower().rpartition("://")[2].partition("/")[0]


def _key_for(registry: str, section: Fields) -> str | None:
    server = server_name(registry)
    hosts = (registry, _host_of(server))
    matching = [key for key in section.values if _host_of(key) in hosts]
    return server if server in matching else next(iter(matching), None)


def _read_config() -> Fields:
    path = Path(os.environ.get("DOCKER_CONFIG") or os.path.expanduser("~/.docker"), "config.json")
    data = read_saved_text(path, _MAX_CONFIG_BYTES).strip() if path.exists() else b""
    return json_object(data or b"{}", str(path))


async def find_login(registry: str) -> Login | None:
    config = await run_blocking(_read_config)
    helpers, logins = config.child("credHelpers"), config.child("auths")
    own_helper = _key_for(registry, helpers)
    helper = helpers.optional(own_helper, str) if own_helper else config.optional("credsStore", str)
    if helper and (login := await _ask_helper(helper, server_name(registry))):
        return login
    key = _key_for(registry, logins)
    return None if key is None else _stored_login(logins.child(key))


def _stored_login(entry: Fields) -> Login | None:
    if token := entry.optional("identitytoken", str):
        return Login(_TOKEN_USER, token)
    if encoded := entry.optional("auth", str):
        try:
            user, password = base64.b64decode(encoded + "==").decode().split(":", 1)
        except ValueError:
            entry.refuse("'auth' is not USER:PASSWORD in base64; log in again")
        return Login(user, password.rstrip("\r\n\0"))  # `echo | base64` adds a newline.
    name = entry.optional("username", str)
    return Login(name, entry.optional("password", str) or "") if name else None


async def _ask_helper(name: str, server: str) -> Login | None:
    if not re.fullmatch(r"[\w.-]+", name):
        raise InputError(f"{quoted(name)} in Docker's config.json cannot name a credential helper")
    program = f"docker-credential-{name}"
    try:
        with trio.fail_after(_HELPER_SECONDS):
            done = await trio.run_process(
                [program, "get"],
                stdin=server.encode(),
                capture_stdout=True,
                capture_stderr=True,
                check=False,
            )
    except trio.TooSlowError:
        raise DeniedError(f"{program} took longer than {_HELPER_SECONDS:g} s") from None
    except OSError as error:
        cause = f"Docker's config.json names {program}, which cannot be run: {error.strerror}"
        raise DeniedError(cause) from None
    if done.returncode:
        if b"credentials not found" in done.stdout + done.stderr:
            return None
        said = quoted(done.stderr.strip() or done.stdout.strip())
        raise DeniedError(f"{program} exited with status {done.returncode}: {said}")
    answer = json_object(done.stdout, f"the answer of {program}")
    secret = answer.optional("Secret", str)
    return Login(answer.optional("Username", str) or "", secret) if secret else None
