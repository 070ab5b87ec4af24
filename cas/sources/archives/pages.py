"""Whether a download is the file that was asked for, or a web page that came in its place."""

import posixpath
import re

from cas.clients.http.download import Download
from cas.errors import PageError
from cas.util.pages import has_html_name, has_page_name, is_markup, is_page

_HTML_TYPES = ("text/html", "application/xhtml+xml")
_LOGIN = re.compile(
    r"(^|[/_.-])((log|sign)[_-]?(in|on)|sso|saml2?|oauth2?|auth(orize|enticate)?)([/_.;-]|$)", re.I
)


def refuse_page(download: Download, name: bytes, head: bytes, *, is_last_resort: bool) -> None:
    """Until the last resort, HTML may still turn out to be the page of a repository."""
    asked, answered = download.paths
    is_labelled = download.media_type in _HTML_TYPES
    is_html = is_markup(head) if is_labelled else is_page(head)
    # A server that has the file labels it by its name, or as plain text or bytes.
    is_vouched_for = bool(download.media_type) and not is_labelled
    is_at_login = _LOGIN.search(answered) and not _LOGIN.search(asked)
    if is_at_login and (is_labelled or (is_html and not is_vouched_for)):
        raise PageError(
            f"{download.name} leads to an HTML page for logging in; give credentials in the URL, "
            "in ~/.netrc or with -q http_header:NAME=VALUE"
        )
    if not is_html or has_html_name(name):
        return
    has_moved = posixpath.basename(asked.rstrip("/")) != posixpath.basename(answered.rstrip("/"))
    if not (is_last_resort and (is_vouched_for or (has_page_name(name) and not has_moved))):
        raise PageError(
            f"{download.name} is an HTML page, perhaps an error or a login; "
            "if you want the page, add -q resource_type=text/html"
        )
