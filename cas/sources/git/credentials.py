"""Logins from git's credential helpers, which are told whether each has worked."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field

import trio

from cas.clients.http.session import basic_authorization
from cas.sources.git import program
from cas.util.text import printable
from cas.util.urls import site_of

Site = tuple[str, str | None, int]


@dataclass
class Login:
    """The value of an Authorization header, and what a helper said to give it, if one did."""

    authorization: str = field(repr=False)
    description: bytes = field(default=b"", repr=False)
    is_approved: bool = False


class Credentials:
    """At most one login for each site."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self.logins: dict[Site, Login] = {}
        self._environment = environment
        self._lock = trio.Lock()

    async def renew(self, url: str, refused: Login | None) -> bool:
        """Ask the helpers about `url`. True if there is now another login to try."""
        async with self._lock:
            if self.logins.get(site := site_of(url)) is not refused:
                return True
            if refused and refused.description:
                del self.logins[site]
                await self._run("reject", refused.description)
            question = os.fsencode(f"url={printable(url)}\n")  # A new line would add a field.
            if (done := await self._run("fill", question)).status:
                return False
            answer = dict(line.partition("=")[::2] for line in os.fsdecode(done.output).split("\n"))
            header = basic_authorization(answer.get("username", ""), answer.get("password", ""))
            if refused and header == refused.authorization:
                return False
            self.logins[site] = Login(header, question + done.output)
            return True

    async def approve(self, login: Login) -> None:
        if login.description and not login.is_approved:
            login.is_approved = True
            await self._run("approve", login.description)

    async def _run(self, action: str, description: bytes) -> program.Outcome:
        return await program.run(["git", "credential", action], self._environment, description)
