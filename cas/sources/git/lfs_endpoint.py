"""Finds a repository's LFS server."""

import json
import re
import shlex
from dataclasses import replace

from cas.clients.http.session import Location
from cas.errors import InputError
from cas.sources.git.address import Address, SshTarget
from cas.sources.git.lfs_session import LfsSession
from cas.sources.git.settings import Settings
from cas.sources.git.transport import Transport
from cas.util.text import quoted, redacted


def server_address(repository: Address, own: Settings, lfsconfig: Settings) -> Address:
    """An HTTP server, a repository over ssh that can name one, or a repository on this machine."""
    settings = own.over(lfsconfig)
    url = settings.get("lfs.url") or settings.get("remote.origin.lfsurl")
    address = Address.parse(text := own.rewritten(url or repository.url))
    if address.ssh or text.startswith(("/", "file://")):
        return address
    scheme = settings.get("lfs.gitprotocol") or "https"
    if daemon := re.fullmatch(r"git(://[^/]+?)(?::\d+)?(/.*)", address.url):
        address = replace(address, url=scheme + daemon[1] + daemon[2])
    if not address.is_http:
        raise InputError(f"LFS needs HTTP or ssh, and not {quoted(redacted(text))}; set lfs.url")
    return address if url else replace(address, url=_usual_url(address.url))


async def find_endpoint(transport: Transport, address: Address, session: LfsSession) -> Location:
    endpoint = Location(address.url)
    if target := address.ssh:
        command = shlex.join(["git-lfs-authenticate", target.path, "download"])
        endpoint = _answer((await transport.run_over_ssh(address, command)).output, target)
    await session.add_server(endpoint.url, address.login)
    return endpoint


def _answer(output: bytes, target: SshTarget) -> Location:
    host = target.destination.rpartition("@")[2]
    guess = _usual_url(f"https://{f'[{host}]' if ':' in host else host}/{target.path.lstrip('/')}")
    try:
        answer = json.loads(output)
        headers = {name.lower(): str(value) for name, value in (answer.get("header") or {}).items()}
        return Location(str(answer.get("href") or guess), headers)
    except (ValueError, AttributeError, RecursionError):
        return Location(guess)  # The server lacks the command.


def _usual_url(repository: str) -> str:
    return repository.rstrip("/").removesuffix(".git") + ".git/info/lfs"
