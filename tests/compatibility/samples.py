"""What is in the samples: shared by the script that writes them and the tests that open them."""

from tests.sources.buildpacks.images import digest_of
from tests.support.fake_keep import locator
from tests.support.file_server import FileServer
from tests.support.model import MIB, File, Link
from tests.support.web import WebServer

KINDS = ("git", "tarball", "reapi", "keep", "image")
# Stored data names these origins, so they cannot take any free port.
JOURNAL_PORT, ORIGIN_PORT = 25191, 25192
# A journal is named after the path that is stored, and this one is the same wherever tests run.
UPLOADED = "/proc/self/cwd/upload"
UPLOAD = {b"a": File(bytes(33 * MIB)), b"b": File(b"small")}
SIGNATURE = b"+A" + b"5" * 40 + b"@ffffffff"


def tree_of(kind):
    """No file is in two of them, so that none can be read through another's pin."""
    small, large = kind.encode(), kind.encode() * (MIB // 2)
    if kind == "image":
        return {digest_of(data).encode(): File(data, True) for data in (small, large)}
    if kind in ("keep", "package"):  # These have neither modes nor links.
        return {b"small": File(small, True), b"sub": {b"large": File(large, True)}}
    inner = {b"large": File(large), b"run": File(b"#!" + small, True), b"link": Link(b"../small")}
    return {b"small": File(small), b"sub": inner}


EDITED = {
    b"small": File(b"edited"),
    b"sub": {b"added": File(b"mine", True), b"link": Link(b"../small")},
}


class Origin(FileServer):
    port = ORIGIN_PORT


class BlockTaker(WebServer):
    """A Keep service that takes every block for which `accepts` is true."""

    port = JOURNAL_PORT

    def __init__(self, accepts=lambda block: True):
        super().__init__()
        self._accepts = accepts
        self.received = []

    def answer(self, exchange):
        if exchange.command == "HEAD":
            return exchange.reply(200)
        if not self._accepts(block := locator(exchange.body())):
            return exchange.reply(403)
        self.received.append(block)
        return exchange.reply(200, block + SIGNATURE, {"X-Keep-Replicas-Stored": "1"})
