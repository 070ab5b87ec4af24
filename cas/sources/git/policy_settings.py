"""git under an origin policy: without the user's settings, and connecting only where it may."""

import os
import re

from cas.errors import InputError
from cas.fetching.origin_policy import OriginPolicy
from cas.util.threads import run_blocking
from cas.util.urls import site_of, split_url

GIT_PORT = 9418
_HARMLESS = ("PATH", "TMPDIR", "GIT_EXEC_PATH", "GIT_SSL_CAINFO", "GIT_SSL_CAPATH")


def bare_environment() -> dict[str, str]:
    """To inherit in place of ours, which leads to helpers, .netrc, ssh keys and proxies."""
    kept = {name: os.environ[name] for name in _HARMLESS if name in os.environ}
    if authorities := os.environ.get("SSL_CERT_FILE"):
        kept.setdefault("GIT_SSL_CAINFO", authorities)
    return kept | {
        "HOME": os.devnull,
        "GIT_CONFIG_NOSYSTEM": "1",
        "GIT_ALLOW_PROTOCOL": "http:https:git",
    }


async def route(url: str, policy: OriginPolicy) -> tuple[str, dict[str, str]]:
    """The URL to give git, and the variables that keep its connections within the policy."""
    parts = split_url(url)
    port = (parts.port or GIT_PORT) if parts.scheme == "git" else site_of(url)[2]
    # Over HTTP the proxy decides. This is for a refusal that says why.
    found = await run_blocking(policy.resolve, parts.hostname or "", port, abandon=True)
    if parts.scheme != "git":
        return url, {}
    if not re.fullmatch(r"/[\w./~+-]*", parts.path):  # git looks for a host in brackets here too.
        raise InputError("the path of a git:// URL may have only letters, digits and './~+-_'")
    address = min(found, key=lambda each: ":" in each)  # git gets one try, and IPv4 is surer.
    host = f"[{address}]" if ":" in address else address
    return f"git://{host}:{port}{parts.path}", {"GIT_OVERRIDE_VIRTUAL_HOST": parts.netloc}
