"""The address of a repository: its forms, its credentials, and addresses relative to it."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from cas.clients.http.headers import checked_headers
from cas.errors import InputError
from cas.util.text import quoted, redacted, without_user
from cas.util.urls import SCP_STYLE, is_scp_style, scheme_of, site_of, split_url

_PORT_IN_BRACKETS = re.compile(r"(?P<host>([^@/:]+@)?\[[^\]/:]+:[0-9]+\]):(?P<path>.*)")


class SshTarget(NamedTuple):
    """What ssh is given to reach a repository, and the repository's path there."""

    destination: str
    port: str  # Empty for the default.
    path: str


@dataclass(frozen=True)
class Address:
    """Where a repository is, and how to log in there."""

    url: str  # Never with a password, as git passes it on in arguments that anyone can see.
    login: tuple[str, str] | None = field(default=None, repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    # False if a repository named it, which puts it under git's stricter rules for protocols.
    is_from_user: bool = True

    @classmethod
    def parse(
        cls, text: str, headers: Mapping[str, str] | None = None, *, is_from_user: bool = True
    ) -> "Address":
        if text.startswith("-") or "://-" in text or "@-" in text or re.search(r"[\0-\x1f]", text):
            raise InputError(f"{quoted(redacted(text))} is not the address of a repository")
        login = None
        if scheme := scheme_of(text):
            text = scheme + text[len(scheme) :]
            if text.startswith(("http:", "https:")):
                if (parts := split_url(text)).username:
                    login = unquote(parts.username), unquote(parts.password or "")
                    text = without_user(text)
                text = text.replace(" ", "%20")  # curl refuses a space.
        elif not is_scp_style(text) and "::" not in text.partition("/")[0]:
            text = os.path.abspath(text)
        return cls(text, login, headers or {}, is_from_user)

    def __str__(self) -> str:
        return redacted(self.url)

    @property
    def is_http(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def site(self) -> str:
        return "/".join(self.url.split("/")[:3])

    def login_settings(
        self, helper: str | None, section: str, *, has_password: bool = True
    ) -> list[tuple[str, str]]:
        """Returns git's settings for the login that `helper` gives, and headers in `section`."""
        settings = [(f"credential.{self.site}.username", self.login[0])] if self.login else []
        if helper:  # The empty one puts the user's helpers aside, which would store the password.
            helpers = ("", helper) if has_password else (helper,)
            settings += [(f"credential.{self.site}.helper", each) for each in helpers]
        for name, value in checked_headers(self.headers).items():
            settings.append((f"{section}.extraHeader", f"{name}: {value}"))
            settings.append((f"{section}.followRedirects", "false"))  # git would send it on.
        return settings

    @property
    def local_path(self) -> Path | None:
        if self.url.startswith("file://"):
            return Path(unquote(split_url(self.url).path))
        return Path(self.url) if self.url.startswith("/") else None

    @property
    def ssh(self) -> SshTarget | None:
        """None unless ssh is the way to it."""
        if scheme_of(self.url) in ("ssh", "git+ssh", "ssh+git"):
            place, slash, path = unquote(self.url.partition("://")[2]).partition("/")
            path = slash + path
        elif match := _PORT_IN_BRACKETS.fullmatch(self.url) or SCP_STYLE.fullmatch(self.url):
            place, path = match["host"], match["path"]
        else:
            return None
        if match := re.fullmatch(r"([^:]*|.*\]):([0-9]{0,5})\]?", place):
            place, port = match.groups()
        else:
            port = ""
        destination = re.sub(r"[][]", "", place)
        # ssh would take a dash for an option, and puts these names into a ProxyCommand as they are.
        odd = r"(^|@)-|[\0-\x1f]" if self.is_from_user else r"(^|@)-|[^\w.:@+=-]"
        if re.search(odd, destination):
            raise InputError(f"{quoted(str(self))} is not the address of a repository")
        return SshTarget(destination, port, path)

    def of_submodule(self, text: str) -> "Address":
        """Credentials are handed on only within one site."""
        if text.startswith(("./", "../")):
            text = self._relative(text)
        address = Address.parse(text, is_from_user=False)
        if self.is_http and address.is_http and site_of(address.url) == site_of(self.url):
            return Address(address.url, address.login or self.login, self.headers, False)
        return address

    def _relative(self, text: str) -> str:
        # A repository counts as a directory, so `../other.git` is its neighbour.
        match = re.match(r"[^/]*://[^/]*/?|[^/]*:/?|/", self.url)
        prefix = match[0] if match else ""
        names = [name for name in self.url.removeprefix(prefix).split("/") if name]
        for name in text.split("/"):
            if name == "..":
                if not names:
                    raise InputError(f"the submodule URL {quoted(text)} leads above {self}")
                names.pop()
            elif name not in ("", "."):
                names.append(name)
        return prefix + ("" if prefix.endswith(("/", ":")) else "/") + "/".join(names)
