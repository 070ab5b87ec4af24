"""Repositories with web pages around them, as at GitHub, GitLab or Gitea."""

from urllib.parse import urlsplit

from tests.support.git import GitHttp

PAGE = b"\n\n<!DOCTYPE html>\n<html><title>A forge</title></html>"
HTML = {"Content-Type": "text/html; charset=utf-8"}


class Forge(GitHttp):
    """Whatever is neither a repository nor in `files` is a page."""

    def __init__(self, folder, certificate=None):
        super().__init__(folder, certificate)
        self.files = {}  # By path, the arguments of a reply.
        self.no_repository = (404,)  # The reply to git where there is none.

    def answer(self, exchange):
        path = urlsplit(exchange.path).path
        repository, *rest = path.replace("/git-upload-pack", "/info/").split("/info/")
        if rest and (self._folder / repository.lstrip("/") / "HEAD").exists():
            return super().answer(exchange)
        self.requests.append((path, exchange.body()))
        return exchange.reply(
            *self.files.get(path, self.no_repository if rest else (200, PAGE, HTML))
        )
