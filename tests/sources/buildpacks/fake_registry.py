"""A registry with its own server of tokens, for what docker-registry cannot be made to do.

The paths in comments are those of https://github.com/distribution/distribution.
"""

import json
import re
from urllib.parse import parse_qs, urlsplit

from tests.sources.buildpacks.images import MANIFEST, digest_of
from tests.support.environment import LOOPBACK
from tests.support.web import WebServer

_MAX_MANIFEST_BYTES = 4 << 20  # registry/handlers/manifests.go.


class FakeRegistry(WebServer):
    """Serves the blobs of a layout under any name. It gives tokens only for `repository`."""

    def __init__(self, layout, repository):
        super().__init__()
        self.host = f"{LOOPBACK}:{self.port}"
        self.layout = layout
        self.repository = repository
        self.tags = {}
        self.realm = "token"
        # That of /v2/ has no scope: registry/auth/token/accesscontroller.go.
        self.first_challenge = f'Bearer realm="{self.url}/token",service="test"'
        self.refuses_other_scopes = False  # Or else it grants them nothing.
        self.scopes_asked = []
        self.faults = []  # A status and a message for each of the next admitted requests.
        self.uploads_to_forget = 0

    def answer(self, exchange):
        url, body = urlsplit(exchange.path), exchange.body()
        query = parse_qs(url.query)
        if not url.path.startswith("/v2/"):
            return self._token(exchange, url.path[1:], query["scope"])
        if url.path == "/v2/":
            return exchange.reply(401, headers={"WWW-Authenticate": self.first_challenge})
        # A write needs both actions: appendAccessRecords in registry/handlers/app.go.
        needed = "pull" if exchange.command in ("GET", "HEAD") else "pull,push"
        if exchange.headers["Authorization"] not in (f"Bearer {needed}", "Bearer pull,push"):
            scope = f"repository:{self.repository}:{needed}"
            challenge = f'Bearer realm="{self.url}/{self.realm}",service="test",scope="{scope}"'
            return exchange.reply(401, headers={"WWW-Authenticate": challenge})
        if self.faults:
            return _error(exchange, *self.faults.pop(0))
        kind, name = re.search(r"/(manifests|blobs)/(.*)", url.path).groups()
        if exchange.command == "POST":  # Its query must be kept: registry/handlers/blobupload.go.
            return exchange.reply(202, headers={"Location": f"{url.path}1?_state=x"})
        if exchange.command == "PUT":
            return self._put(exchange, kind, name, query, body)
        return self._get(exchange, kind, self.tags.get(name, name))

    def _token(self, exchange, realm, scopes):
        self.scopes_asked.append(scopes)
        resource, _, actions = scopes[0].rpartition(":")
        is_right = (realm, resource) == (self.realm, f"repository:{self.repository}")
        if not is_right and self.refuses_other_scopes:
            return _error(exchange, 403, "no such scope")
        return exchange.reply(200, json.dumps({"token": actions if is_right else "none"}).encode())

    def _get(self, exchange, kind, digest):
        if not self.layout.blob(digest).is_file():
            return _error(exchange, 404, f"{kind[:-1]} unknown")
        data = self.layout.blob(digest).read_bytes()
        headers = {"Docker-Content-Digest": digest}
        if kind == "manifests":
            headers["Content-Type"] = json.loads(data).get("mediaType", MANIFEST)
            # A type that was not asked for is a 404: registry/handlers/manifests.go.
            if headers["Content-Type"] not in exchange.headers["Accept"]:
                return _error(exchange, 404, "accept header does not support OCI manifests")
        return exchange.reply(200, data, headers)

    def _put(self, exchange, kind, name, query, body):
        if kind == "manifests":
            if len(body) > _MAX_MANIFEST_BYTES:
                return _error(exchange, 400, "manifest invalid")
            self.tags[name] = digest_of(body)
        elif self.uploads_to_forget:  # registry/handlers/blobupload.go.
            self.uploads_to_forget -= 1
            return _error(exchange, 404, "blob upload unknown to registry")
        elif query != {"_state": ["x"], "digest": [digest_of(body)]}:
            return _error(exchange, 400, "blob upload invalid")
        self.layout.put("", body)
        return exchange.reply(201)


def _error(exchange, status, message):
    exchange.reply(status, json.dumps({"errors": [{"message": message}]}).encode())
