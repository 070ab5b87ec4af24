"""Finds a repository's LFS server, and the credentials for it."""

import json
import os
import re
import shlex

from cas.clients.http.session import Location, basic_authorization
from cas.errors import InputError
from cas.sources.git import program
from cas.sources.git.address import Address
from cas.sources.git.transport import Transport
from cas.util.text import quoted
from cas.util.urls import site_of


async def find_endpoint(transport: Transport, url: str | None, *, was_refused: bool) -> Location:
    """`url` is the configured one. Helpers are asked only after a refusal."""
    env, given = transport.environment(None), transport.address
    rewritten = await _ask_git(env, "ls-remote", "--get-url", "--", given.url)  # By insteadOf.
    address = Address.parse(rewritten or given.url)
    if url is None and address.ssh and (answer := await _ask_over_ssh(env, address)):
        return answer
    own = Address.parse(url or _guessed_url(address))
    if not own.is_http:
        raise InputError(f"lfs.url is {quoted(str(own))}; only HTTP and HTTPS are supported")
    is_home = address.is_http and site_of(own.url) == site_of(address.url)
    headers = {}
    if is_home:
        extra = await _ask_git(env, "config", "--get-urlmatch", "http.extraHeader", own.url)
        name, _, value = extra.partition(":")
        headers = ({name.lower(): value} if value else {}) | dict(given.headers)
    login = own.login or ((given.login or address.login) if is_home else None)
    if was_refused and not (login and login[1]):
        login = await _ask_helpers(env, own.url) or login
    if login:
        headers["authorization"] = basic_authorization(*login)
    return Location(own.url, headers)


async def _ask_git(env: dict[str, str], *arguments: str) -> str:
    return os.fsdecode((await program.run(["git", *arguments], env)).output).strip()


async def _ask_helpers(env: dict[str, str], url: str) -> tuple[str, str] | None:
    done = await program.run(["git", "credential", "fill"], env, f"url={url}\n\n".encode())
    answer = dict(line.partition("=")[::2] for line in os.fsdecode(done.output).splitlines())
    return None if done.status else (answer.get("username", ""), answer.get("password", ""))


async def _ask_over_ssh(env: dict[str, str], address: Address) -> Location | None:
    assert address.ssh
    destination, port, path = address.ssh
    ssh = (
        env.get("GIT_SSH_COMMAND")
        or await _ask_git(env, "config", "core.sshCommand")
        or shlex.quote(env.get("GIT_SSH", "ssh"))
    )
    remote = shlex.join(["git-lfs-authenticate", path, "download"])
    arguments = [*(["-p", str(port)] if port else []), destination, remote]
    done = await program.run(["sh", "-c", f'{ssh} "$@"', "ssh", *arguments], env)
    try:
        answer = json.loads(done.output)
        headers = {name.lower(): value for name, value in answer.get("header", {}).items()}
        return Location(answer.get("href") or _guessed_url(address), headers)
    except (ValueError, AttributeError):
        return None  # The server lacks the command, and the usual guess may work.


def _guessed_url(address: Address) -> str:
    url = re.sub(r"^git://([^/:]+)(:\d+)?", r"https://\1", address.url)
    if address.ssh:
        destination, _, path = address.ssh
        url = f"https://{destination.rpartition('@')[2]}/{path.lstrip('/')}"
    return url.rstrip("/").removesuffix(".git") + ".git/info/lfs"
