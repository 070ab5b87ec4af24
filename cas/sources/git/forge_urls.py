"""The URLs of a repository's web pages at GitHub, GitLab and Gitea, under any host name."""

import re
from typing import NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

_MAX_URL_LENGTH = 8192
_MAX_READINGS = 4
_MAX_DEPTH = 32  # GitLab nests groups twenty deep.
_ID = r"[0-9a-fA-F]{4,64}"
_REQUEST = r"(?P<request>pulls?|merge_requests)/(?P<number>[0-9]+)"
# What may follow a repository's path. The first that matches counts.
_ROUTES = (
    r"(src|blame|commits|render)/(?P<kind>branch|tag|commit)/(?P<place>.+)",
    r"(tree|blob|blame|commits|edit)/(?P<place>.+)",
    rf"commit/(?P<place>{_ID})(/.*)?",
    r"(?P<kind>tag)s/(?P<place>.+)",
    r"releases/(?P<kind>tag)/(?P<place>.+)",
    rf"{_REQUEST}/(commits|files|changes)/({_ID}\.\.\.?)?(?P<place>{_ID})",
    rf"{_REQUEST}(/.*)?",
    r"tree|commits|src",
    r"(?P<other>(issues|pulls|merge_requests|branches|compare|actions|pipelines|wikis?)(/.*)?"
    r"|tags|releases(/latest)?)",
)
_NAMESPACES = {"branch": "heads", "tag": "tags", "heads": "heads", "tags": "tags"}


class ForgePage(NamedTuple):
    """One way to read a URL as a page of a repository."""

    repository: str  # Its own page, with the login if the URL has one.
    # A ref and then a path. Only the repository can tell where the one ends.
    place: str = "HEAD"
    namespace: str | None = None  # `heads` or `tags`, if the URL says.
    shows_files: bool = True  # Not so a list of issues, say.

    @property
    def addresses(self) -> list[str]:
        """Every forge takes the first, and GitLab redirects the second to it."""
        bare = self.repository.removesuffix(".git")
        return [f"{bare}.git", bare]


def forge_pages(url: str) -> list[ForgePage]:
    """Likeliest first. There may be several, as a group or a directory may be called `tree`."""
    if len(url) > _MAX_URL_LENGTH or re.search(r"(?i)[\0-\x1f]|%[01][0-9a-f]", url):
        return []
    try:
        parts = urlsplit(url)
    except ValueError:
        return []
    if parts.scheme not in ("http", "https"):
        return []
    site, names = f"{parts.scheme}://{parts.netloc}", [*filter(None, parts.path.split("/"))]
    query = {name: values[0] for name, values in parse_qs(parts.query).items()}
    pages = []
    # GitLab ends a repository's path with a dash. Elsewhere it is mostly an owner and a name.
    dash = [names.index("-")] if "-" in names else []
    for length in dict.fromkeys([*dash, *range(2, min(len(names), _MAX_DEPTH)), 1]):
        if not 0 < length < len(names):
            continue
        if names[length - 1] != "-" and (route := _route(names[length:])) is not None:
            pages.append(_page("/".join([site, *names[:length]]), route, query))
        if len(pages) == _MAX_READINGS:
            break
    # The repository's own page, with a tab or a heading after it.
    if names and (parts.query or parts.fragment) and not names[-1].endswith(".git"):
        pages.append(ForgePage("/".join([site, *names])))
    return pages


def _route(names: list[str]) -> dict[str, str | None] | None:
    is_gitlab = names[0] == "-"
    rest = unquote("/".join(names[is_gitlab:]), errors="surrogateescape")
    if is_gitlab and len(names) == 3 and names[1] == "releases":
        return {"kind": "tag", "place": rest.removeprefix("releases/")}
    for pattern in _ROUTES:
        if match := re.fullmatch(pattern, rest):
            return match.groupdict()
    return None


def _page(repository: str, route: dict[str, str | None], query: dict[str, str]) -> ForgePage:
    place = route.get("place")
    if route.get("request") and not place:
        folder = "merge-requests" if route["request"] == "merge_requests" else "pull"
        commit = query.get("commit_id", "")
        place = commit if re.fullmatch(_ID, commit) else f"refs/{folder}/{route['number']}/head"
    namespace = _NAMESPACES.get(route.get("kind") or query.get("ref_type", ""))
    return ForgePage(repository, place or "HEAD", namespace, not route.get("other"))


def split_place(page: ForgePage, refs: set[str]) -> tuple[str, str]:
    """The name of the commit, and the path in it. `refs` are the branches and tags, in full."""
    names = page.place.split("/")
    namespaces = [page.namespace] if page.namespace else ["heads", "tags"]
    for length in range(len(names), 0, -1):
        name, path = "/".join(names[:length]), "/".join(names[length:])
        for ref in (*(f"refs/{each}/{name}" for each in namespaces), name):
            if ref in refs:
                is_plain = ref == f"refs/heads/{name}" and not name.startswith("refs/")
                return (name if is_plain else ref), path
    length = 4 if re.match(r"refs/(pull|merge-requests)/", page.place) else 1
    return "/".join(names[:length]), "/".join(names[length:])
