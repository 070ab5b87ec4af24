"""Keep's block and API servers, with faults to inject, and a writer of manifests.

The paths in comments are those of https://github.com/arvados/arvados.
"""

import hashlib
import json
import re
import socket
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from urllib.parse import parse_qsl, unquote

import trustme

from cas.server.keep.discovery import discovery_document
from cas.server.keep.queries import page_of, parameter, selected
from cas.server.keep.web import RefusalError
from tests.support import model
from tests.support.environment import LOOPBACK
from tests.support.web import WebServer

TOKEN = "v2/zzzzz-gj3su-000000000000000/averysecrettoken"
UUID = "zzzzz-4zz18-0123456789abcde"
USER = "zzzzz-tpzed-000000000000000"
EMPTY_BLOCK = b"d41d8cd98f00b204e9800998ecf8427e+0"

_MODIFIED = "2020-02-02T02:02:02.123456000Z"
_MAX_BLOCK_BYTES = 64 << 20
_MAX_REQUEST_LINE = 8192  # nginx's default, in front of the controller.
_COMMON = {"uuid", "owner_uuid", "created_at", "modified_at", "name", "properties", "kind"}
_COLUMNS = {
    "collections": _COMMON
    | {"portable_data_hash", "manifest_text", "current_version_uuid", "trash_at", "is_trashed"}
    | {"replication_desired", "storage_classes_desired", "description"},
    "groups": _COMMON | {"group_class", "trash_at", "is_trashed", "can_write", "description"},
    "links": _COMMON | {"link_class", "head_uuid", "head_kind", "tail_uuid"},
}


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
    # Another cluster's signatures become +R hints: lib/controller/federation/conn.go.
    prefix = b"+A"

    def hint(self, block):
        signature = hashlib.sha1(b"%b %d" % (block, self.generation)).hexdigest()
        return b"%b%b@7fffffff" % (self.prefix, signature.encode())

    def sign(self, manifest):
        return re.sub(rb"(?<= )[0-9a-f]{32}\+\d+", lambda m: m[0] + self.hint(m[0]), manifest)


class _Server(WebServer):
    """One that can be slow, or down."""

    def __init__(self, certificate=None):
        super().__init__(certificate)
        self._certificate = certificate
        self._connections = set()
        self.delay = 0
        self.is_unavailable = False
        self.requests = []

    @contextmanager
    def down(self, how):
        """`how` is 503 or "refusing"."""
        if how == 503:
            self.is_unavailable = True
            yield
            self.is_unavailable = False
            return
        self.__exit__()
        for connection in list(self._connections):
            with suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)
        try:
            yield
        finally:
            WebServer.__init__(self, self._certificate)
            self.__enter__()

    def answer(self, exchange):
        self._connections.add(exchange.connection)
        body = exchange.body()
        self.requests.append((exchange.command, unquote(exchange.path)))
        if self.closing.wait(self.delay):
            exchange.close_connection = True
        elif self.is_unavailable:  # Without a body: sdk/go/httpserver/request_limiter.go.
            exchange.reply(503)
        else:
            self.serve(exchange, body)


class BlockServer(_Server):
    """keepstore, with one volume for each of `classes`. Like it, this ignores Range."""

    def __init__(self, blocks, signer=None):
        super().__init__()
        self.blocks = blocks
        self.signer = signer
        self.fault = None  # A status, "short", "flipped", "stall" or "damaged".
        self.served = Counter()
        self.hints_seen = []
        self.classes = ["default"]  # None for a version that does not know of them.
        self.stored = Counter()  # By storage class.
        self.is_relay_down = False  # The cluster that +R hints name.

    def serve(self, exchange, body):
        # The statuses and their texts: services/keepstore/keepstore.go.
        match = re.fullmatch(rb"/([0-9a-f]{32})(\+\d+)?(.*)", exchange.path.encode())
        if match is None:
            return exchange.reply(400, b"invalid locator\n")
        if self.signer and exchange.headers["Authorization"] != f"Bearer {TOKEN}":
            return exchange.reply(401)
        if exchange.command == "PUT":
            return self._write(exchange, match[1], body)
        if match[2] is None:
            return exchange.reply(405, b"method not allowed\n")
        return self._read(exchange, match[1] + match[2], match[3])

    def _read(self, exchange, block, hints):
        self.hints_seen.append(hints)
        is_refused = self.signer and self.signer.hint(block) not in hints
        if b"+R" in hints and b"+A" not in hints and (is_refused or self.is_relay_down):
            # Every failure to relay is a 404: ErrNotFound in sdk/go/keepclient/keepclient.go.
            status = 503 if self.is_relay_down else 400
            return exchange.reply(404, b'GET %b failed: [URL: HTTP %d ""]\n' % (block, status))
        if is_refused:
            return exchange.reply(400, b"invalid signature\n")
        if block not in self.blocks:
            return exchange.reply(404)
        self.served[block] += exchange.command == "GET"
        data = self.blocks[block]
        if isinstance(self.fault, int):
            return exchange.reply(self.fault)
        if self.fault == "damaged":
            return exchange.reply(502, b"checksum mismatch in stored data\n")
        if self.fault in ("short", "stall"):
            exchange.reply(200, data[: len(data) // 2], length=len(data))
            return self.fault == "stall" and self.closing.wait()
        if self.fault == "flipped":
            data = data[:-1] + bytes([data[-1] ^ 1])
        return exchange.reply(200, data)

    def _write(self, exchange, block_hash, data):
        block = locator(data)
        if self.fault == "stall":
            return self.closing.wait()
        if isinstance(self.fault, int) or len(data) > _MAX_BLOCK_BYTES:
            return exchange.reply(self.fault or 413)
        if not block.startswith(block_hash):
            return exchange.reply(400, b"content hash did not match specified locator\n")
        if self.blocks.get(block, data) != data:
            return exchange.reply(500, b"hash collision\n")
        # No class means any volume, and X-Keep-Desired-Replicas is ignored: putprogress.go.
        asked = re.findall(r"[^, ]+", exchange.headers["X-Keep-Storage-Classes"] or "")
        used = [c for c in self.classes if c in asked] if self.classes and asked else None
        if used == []:  # With no volume to try, they all count as full: keepstore.go.
            return exchange.reply(507, b"insufficient storage\n")
        used = used or (self.classes or ["default"])[:1]
        self.blocks[block] = data
        self.stored.update(used)
        headers = {"X-Keep-Replicas-Stored": len(used)}  # And a newline in the body: router.go.
        if self.classes:
            headers["X-Keep-Storage-Classes-Confirmed"] = ", ".join(f"{c}=1" for c in used)
        hint = self.signer.hint(block) if self.signer else b""
        return exchange.reply(200, block + hint + b"\n", headers)


class ProxyServer(BlockServer):
    """keepproxy, which has each token checked by `api`: services/keepproxy/keepproxy.go."""

    api = None

    def serve(self, exchange, body):
        if exchange.headers["Authorization"] != f"Bearer {TOKEN}" or self.api.is_unavailable:
            return exchange.reply(403)  # Whatever kept the check from succeeding.
        if exchange.command == "PUT" and exchange.headers["Content-Length"] is None:
            return exchange.reply(411)
        reply = exchange.reply

        def relay(status, body=b"", headers=None, **options):
            if status == 200 and exchange.command == "PUT":
                count = exchange.headers["X-Keep-Desired-Replicas"]
                headers = {"X-Keep-Replicas-Stored": count}
                if asked := exchange.headers["X-Keep-Storage-Classes"]:
                    confirmed = ", ".join(f"{name.strip()}={count}" for name in asked.split(","))
                    headers["X-Keep-Storage-Classes-Confirmed"] = confirmed
            elif status != 200 and exchange.command == "PUT":
                status = 503
            elif status not in (200, 404):
                status = 502 if status >= 500 else 422
            reply(status, body, headers, **options)

        exchange.reply = relay
        try:
            return super().serve(exchange, body)
        finally:
            del exchange.reply


class ApiServer(_Server):
    """The controller and the Rails server behind it, whose paths start at services/api/."""

    def __init__(self, ports, signer):
        self.authority = trustme.CA()
        super().__init__(self.authority.issue_cert(LOOPBACK))
        self._signer = signer
        self._lock = threading.RLock()
        self.collections = {}
        self.records = {
            USER: {"uuid": USER, "first_name": "Test", "last_name": "User", "email": ""}
        }
        # What lib/config/export.go lets out of lib/config/config.default.yml.
        self.config = {
            "Collections": {"ForwardSlashNameSubstitution": "/"},
            "StorageClasses": {"default": {"Default": True, "Priority": 0}},
        }
        self.services = [self._service(*each) for each in enumerate(ports)]
        # A page may be cut short: limit_database_read in app/controllers/application_controller.rb.
        self.page_items = 7
        self.manifests_sent = self.bytes_sent = 0
        # For the next creations: "refused", "unanswered", or "late" to finish during the next.
        self.create_faults = []
        self._late = []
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
        if manifest is not None:
            self.collections[uuid] = self.collections[self.add(manifest)]
            record["portable_data_hash"] = self.collections[uuid][0]
        self.records[uuid] = record | own.get(infix, {}) | fields
        return uuid

    def serve(self, exchange, body):
        path, _, query = exchange.path.partition("?")
        path, query = unquote(path).removeprefix("/arvados/v1/"), dict(parse_qsl(query))
        status = 200
        try:
            if len(exchange.requestline) > _MAX_REQUEST_LINE:
                raise RefusalError(414, "Request-URI Too Large")
            if path.startswith("/discovery/"):
                reply = discovery_document(self.url, 3600)
            elif exchange.headers["Authorization"] != f"Bearer {TOKEN}":
                raise RefusalError(401, "Not logged in")
            elif (exchange.command, path) == ("POST", "collections"):
                reply = self._post(json.loads(body)["collection"], query)
            elif (reply := self._call(*path.partition("/")[::2], query)) is None:
                raise RefusalError(404, "Path not found")
        except RefusalError as error:
            status, reply = error.status, {"errors": [str(error)]}
        text = json.dumps(reply).encode()
        self.bytes_sent += len(text)
        return exchange.reply(status, text)

    def _call(self, resource, name, query):
        everything = list(self.records.values())
        if resource == "config":
            return self.config
        if resource == "keep_services":  # Never paged: keep_services_controller.rb.
            return {"items": self.services}
        if not name:
            infix = {"collections": "4zz18", "groups": "j7d0g", "links": "o0j2j"}[resource]
            return self._page([e for e in everything if infix in e["uuid"]], query, resource)
        if name == "contents":
            return self._contents(everything, query)
        if name == "shared":
            page = self._page([e for e in everything if e.get("is_shared")], query, "groups")
            owners = (self.records.get(item["owner_uuid"]) for item in page["items"])
            return page | {"included": list(filter(None, owners))}
        if resource != "collections":
            return self.records.get(USER if name == "current" else name)
        if (found := self.collections.get(name)) is None:
            return None
        # By hash there is little more: app/controllers/arvados/v1/collections_controller.rb.
        record = {"uuid": name, "portable_data_hash": found[0], "trash_at": None}
        if "+" not in name:
            record |= {"modified_at": _MODIFIED} | self.records.get(name, {})
            record["portable_data_hash"] = found[0]
        if selected({"manifest_text": None}, query):
            self.manifests_sent += 1
            record["manifest_text"] = self._signer.sign(found[1]).decode()
        return selected(record, query)

    def _contents(self, everything, query):
        """One kind after another, whatever the order: arvados/v1/groups_controller.rb."""
        if query["uuid"] not in self.records:
            return None
        owned = [each for each in everything if each.get("owner_uuid") == query["uuid"]]
        groups = [each for each in owned if each.get("group_class") in ("project", "filter")]
        kinds = (groups, [each for each in owned if "4zz18" in each["uuid"]])
        pages = [self._page(kind, query, "collections", "groups") for kind in kinds]
        return pages[0] | {"items": (pages[0]["items"] + pages[1]["items"])[: pages[0]["limit"]]}

    def _page(self, records, query, *tables):
        # Most failures are 422: render_error in app/controllers/application_controller.rb.
        fields = [each[0].rpartition(".")[2] for each in parameter(query, "filters") or ()]
        for field in fields + (parameter(query, "select") or []):
            if not any(field in _COLUMNS[table] for table in tables):
                raise RefusalError(422, f"Invalid attribute '{field}'")
        # The default is in lib/load_param.rb. `page_of` has the maximum.
        return page_of(
            records, query | {"limit": min(int(query.get("limit", 100)), self.page_items)}
        )

    def _post(self, given, query):
        with self._lock:
            while self._late:
                self._create(*self._late.pop())
            fault = self.create_faults.pop(0) if self.create_faults else None
            if fault == "late":
                self._late.append((given, query))
            elif fault != "refused":
                uuid = self._create(given, query)
        if fault:
            raise RefusalError(503 if fault == "refused" else 504, "the request did not finish")
        return self._call("collections", uuid, query)

    def _create(self, given, query):
        given = dict(given)
        name, owner, signed = (given.pop(key) for key in ("name", "owner_uuid", "manifest_text"))
        # The checks are in app/models/collection.rb and app/models/arvados_model.rb.
        for block, hints in re.findall(rb" ([0-9a-f]{32}\+\d+)(\S*)", signed.encode()):
            if block != EMPTY_BLOCK and self._signer.hint(block) not in hints:
                raise RefusalError(403, "PermissionDeniedError")
        if self.records[owner].get("can_write") is False:
            raise RefusalError(403, "PermissionDeniedError")
        if "/" in name and self.config["Collections"].get("ForwardSlashNameSubstitution") == "":
            raise RefusalError(422, "Name cannot contain a '/' character")
        if given.get("storage_classes_desired") == []:
            raise RefusalError(422, "Storage classes desired must not be empty")
        siblings = [e for e in self.records.values() if "4zz18" in e["uuid"]]
        if any((e["owner_uuid"], e["name"]) == (owner, name) for e in siblings):
            if parameter(query, "ensure_unique_name") is not True:
                raise RefusalError(422, "ActiveRecord::RecordNotUnique")
            name = f"{name[:237]} ({len(self.records):015d})"  # add_uuid_to_name.
        defaults = [k for k, v in self.config["StorageClasses"].items() if v.get("Default")]
        manifest = re.sub(rb"( [0-9a-f]{32}\+\d+)\S*", rb"\1", signed.encode())
        fields = {"trash_at": None, "storage_classes_desired": defaults} | given
        return self.record("4zz18", name, owner, manifest, **fields)

    @staticmethod
    def _service(number, port):
        return {
            "uuid": f"zzzzz-bi6l4-{number:015x}",
            "service_host": LOOPBACK,
            "service_port": port,
            "service_ssl_flag": False,
            "service_type": "disk",
        }
