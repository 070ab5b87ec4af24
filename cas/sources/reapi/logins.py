"""The logins that `--forward-login` passes on to a server, for it to give to origins."""

from urllib.parse import urlsplit

from cas.clients.reapi.qualifiers import Asset, header_qualifier_for
from cas.fetching.retry import stall_limit
from cas.util.urls import scheme_of

REMEDY = "give --forward-login, or -q http_header:Authorization=VALUE"


class Logins:
    """Asks git's credential helpers as git does: only about a URL that has refused a request.

    Many a helper gives its one token for any host, which must not go to every download.
    """

    def __init__(self, asset: Asset, timeout: float) -> None:
        self._asset = asset
        self._timeout = timeout
        self.qualifiers: dict[str, str] = {}

    def is_wanting(self, index: int) -> bool:
        """Whether the URI at `index` could take a login, and the user has given it none."""
        uri = self._asset.uris[index]
        if scheme_of(uri) not in ("http", "https") or "authorization" in self._asset.headers(index):
            return False
        return not urlsplit(uri).password

    async def renew(self, index: int) -> bool:
        """Returns whether there is now another login to try for the URI at `index`."""
        from cas.sources.git import program  # Slow to import, and most mounts need no login.
        from cas.sources.git.credentials import Credentials

        uris = self._asset.uris
        url = uris[index].partition("?")[0]
        # They are not told how it went: a server's word is no reason to erase a user's login.
        helpers = Credentials(program.environment(None, [("remote.origin.url", url)]))
        with stall_limit(self._timeout, "git's credential helper"):
            await helpers.renew(url, None)
        name, before = header_qualifier_for(uris, index, "Authorization"), dict(self.qualifiers)
        for login in helpers.logins.values():
            self.qualifiers[name] = login.authorization
        return self.qualifiers != before
