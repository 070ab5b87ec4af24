"""A directory over HTTP, as any static server would offer it."""

from tests.support.web import WebServer


class DirectoryServer(WebServer):
    def __init__(self, directory):
        super().__init__()
        self.directory = directory
        self.requests = []  # The path and headers of each.

    def answer(self, exchange):
        self.requests.append((exchange.path, exchange.headers))
        path = self.directory / exchange.path.partition("?")[0].lstrip("/")
        return exchange.reply(200, path.read_bytes()) if path.is_file() else exchange.reply(404)
