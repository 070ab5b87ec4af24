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

_URL_KEYS = ("lfs.url", "remote.origin.lfsurl")


def server_address(repository: Address, own: Settings, lfsconfig: Settings) -> Address:
    """An HTTP server, a repository over ssh that can name one, or a repository on this machine."""
    settings = own.over(lfsconfig)
    url = next(filter(None, map(settings.get, _URL_KEYS)), None)
    is_from_user = url in map(own.get, _URL_KEYS) if url else repository.is_from_user
    address = Address.parse(text := own.rewritten(url or repository.url), is_from_user=is_from_user)
    is_local = text.startswith(("/", "file://"))
    if is_local and text == url and not is_from_user and not repository.local_path:
        raise InputError(
            f".lfsconfig names {quoted(text)} on this machine, but a repository may take files "
            "only from http or ssh servers; set lfs.url yourself"
        )
    if address.ssh or is_local:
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
