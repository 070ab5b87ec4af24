"""Keep's block and API servers, with faults to inject, and a writer of manifests."""

import hashlib
import json
import re
from collections import Counter
from urllib.parse import parse_qsl, unquote

import trustme

from cas.server.keep.discovery import discovery_document
from cas.server.keep.queries import page_of
from tests.support import model
from tests.support.environment import LOOPBACK
from tests.support.web import WebServer

TOKEN = "v2/zzzzz-gj3su-000000000000000/averysecrettoken"
UUID = "zzzzz-4zz18-0123456789abcde"
USER = "zzzzz-tpzed-000000000000000"
EMPTY_BLOCK = b"d41d8cd98f00b204e9800998ecf8427e+0"

_MODIFIED = "2020-02-02T02:02:02.123456000Z"
_PAGE_ITEMS = 7


def locator(data):
    return b"%b+%d" % (hashlib.md5(data).hexdigest().encode(), len(data))


def escape(name):
    name = re.sub(rb"[\x00-\x20\\:]", lambda match: b"\\%03o" % match[0][0], name)
    is_utf8 = name.decode(errors="replace").encode() == name
    return name if is_utf8 else re.sub(rb"[\x80-\xff]", lambda m: b"\\%03o" % m[0][0], name)


def pack(tree, block_size):
    """A manifest and its blocks. As with arv-put, small files share blocks across directories."""
    directories = {b".": tree} | {
        b"./" + path: entry for path, entry in model.walk(tree) if isinstance(entry, dict)
    }
    data, spans = bytearray(), {}
    for path, entries in directories.items():
        spans[path] = []
        for name, entry in entries.items():
            if isinstance(entry, model.File):
                spans[path].append((len(data), len(entry.data), escape(name)))
                data += entry.data
    blocks = [bytes(data[start : start + block_size]) for start in range(0, len(data), block_size)]
    locators = [locator(block) for block in blocks]
    lines = []
    for path, files in spans.items():
        files = files or [(0, 0, b"\\056")]
        first, end = files[0][0] // block_size, files[-1][0] + files[-1][1]
        used = locators[first : -(-end // block_size)] or [EMPTY_BLOCK]
        tokens = [b"%d:%d:%b" % (at - first * block_size, size, name) for at, size, name in files]
        lines.append(b" ".join([escape(path), *used, *tokens]) + b"\n")
    return b"".join(lines), dict(zip(locators, blocks, strict=True))


class Signer:
    """Signatures in the real shape. Raising `generation` expires all that were given out."""

    generation = 0

    def hint(self, block):
        signature = hashlib.sha1(b"%b %d" % (block, self.generation)).hexdigest()
        return b"+A%b@7fffffff" % signature.encode()

    def sign(self, manifest):
        return re.sub(rb"(?<= )[0-9a-f]{32}\+\d+", lambda m: m[0] + self.hint(m[0]), manifest)


class BlockServer(WebServer):
    def __init__(self, blocks, signer=None):
        super().__init__()
        self.blocks = blocks
        self.signer = signer
        self.fault = None  # A status, "short", "flipped" or "stall".
        self.served = Counter()
        self.hints_seen = []

    def answer(self, exchange):
        block, hints = re.fullmatch(rb"/(\w+\+\d+)(.*)", exchange.path.encode()).groups()
        self.hints_seen.append(hints)
        if self.signer and exchange.headers["Authorization"] != f"Bearer {TOKEN}":
            return exchange.reply(401)
        if self.signer and self.signer.hint(block) not in hints:
            return exchange.reply(400)
        if block not in self.blocks:
            return exchange.reply(404)
        self.served[block] += 1
        data = self.blocks[block]
        if isinstance(self.fault, int):
            return exchange.reply(self.fault)
        if self.fault in ("short", "stall"):
            exchange.reply(200, data[: len(data) // 2], length=len(data))
            return self.fault == "stall" and self.closing.wait()
        if self.fault == "flipped":
            data = data[:-1] + bytes([data[-1] ^ 1])
        return exchange.reply(200, data)


class ApiServer(WebServer):
    def __init__(self, ports, signer):
        self.authority = trustme.CA()
        super().__init__(self.authority.issue_cert(LOOPBACK))
        self._signer = signer
        self.collections = {}
        self.records = {
            USER: {"uuid": USER, "first_name": "Test", "last_name": "User", "email": ""}
        }
        self.config = {"Collections": {}}
        self.services = [self._service(*each) for each in enumerate(ports)]
        self.manifests_sent = 0
        self.environment = {
            "ARVADOS_API_HOST": f"{LOOPBACK}:{self.port}",
            "ARVADOS_API_TOKEN": TOKEN,
            "ARVADOS_API_HOST_INSECURE": "yes",
        }

    def add(self, manifest):
        """Returns its portable data hash. UUID names the latest."""
        name = locator(manifest).decode()
        self.collections[name] = self.collections[UUID] = (name, manifest)
        return name

    def record(self, infix, name, owner=USER, manifest=None, **fields):
        """Adds a project (j7d0g), collection (4zz18), user (tpzed) or link (o0j2j)."""
        uuid = f"zzzzz-{infix}-{len(self.records):015d}"
        record = {"uuid": uuid, "name": name, "owner_uuid": owner, "modified_at": _MODIFIED}
        own = {"j7d0g": {"group_class": "project"}, "4zz18": {"current_version_uuid": uuid}}
        self.records[uuid] = record | own.get(infix, {}) | fields
        if manifest is not None:
            self.collections[uuid] = self.collections[self.add(manifest)]
        return uuid

    def answer(self, exchange):
        path, _, query = exchange.path.partition("?")
        path = unquote(path).removeprefix("/arvados/v1/")
        if path.startswith("/discovery/"):
            return exchange.reply(200, json.dumps(discovery_document(self.url, 3600)).encode())
        if exchange.headers["Authorization"] != f"Bearer {TOKEN}":
            return exchange.reply(401, b'{"errors": ["Not logged in"]}')
        reply = self._call(*path.partition("/")[::2], dict(parse_qsl(query)))
        if reply is None:
            return exchange.reply(404, b'{"errors": ["Path not found"]}')
        return exchange.reply(200, json.dumps(reply).encode())

    def _call(self, resource, name, query):
        everything = list(self.records.values())
        if resource in ("keep_services", "config"):
            return self.config if resource == "config" else {"items": self.services}
        if not name:
            infix = {"collections": "4zz18", "groups": "j7d0g", "links": "o0j2j"}[resource]
            return self._page([each for each in everything if infix in each["uuid"]], query)
        if name == "contents":
            return self._page(
                [e for e in everything if e.get("owner_uuid") == query["uuid"]], query
            )
        if name == "shared":
            page = self._page([each for each in everything if each.get("is_shared")], query)
            owners = (self.records.get(item["owner_uuid"]) for item in page["items"])
            return page | {"included": list(filter(None, owners))}
        if resource != "collections":
            return self.records.get(USER if name == "current" else name)
        if (found := self.collections.get(name)) is None:
            return None
        record = {"uuid": name, "portable_data_hash": found[0]}
        if "select" not in query:
            self.manifests_sent += 1
            record["manifest_text"] = self._signer.sign(found[1]).decode()
        return {"modified_at": _MODIFIED} | self.records.get(name, {}) | record

    @staticmethod
    def _page(records, query):
        """Shorter than was asked for, as the real server's may be."""
        return page_of(records, query | {"limit": min(int(query.get("limit", 100)), _PAGE_ITEMS)})

    @staticmethod
    def _service(number, port):
        return {
            "uuid": f"zzzzz-bi6l4-{number:015x}",
            "service_host": LOOPBACK,
            "service_port": port,
            "service_ssl_flag": False,
            "service_type": "disk",
        }
