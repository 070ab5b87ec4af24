"""Tells a web page by its first bytes, or by its name."""

import re

_START = rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*|<!--.*?-->\s*){0,4}<"
_PAGE = re.compile(_START + rb"(!doctype\s+)?html", re.I | re.S)
_FRAGMENT = re.compile(
    _START + rb"(head|body|meta|title|script|style|link|form|iframe|center|div|h1|p|a)[\s>]",
    re.I | re.S,
)
_HTML_NAME = re.compile(rb"\.x?html?$", re.I)
# Of programs that answer with a page, and of templates for one.
_SOURCE_NAME = re.compile(
    rb"\.([sdpmr]html?|cshtml|xht|hta|php[0-9]?|aspx?|jspx?|cfm|cgi|"
    rb"ejs|erb|hbs|handlebars|mustache|njk|jinja2?|j2|twig|liquid|te?mpl|tpl|template|gohtml|ftl)$",
    re.I,
)
_SEARCHED_BYTES = 4096


def is_page(head: bytes) -> bool:
    return bool(_PAGE.match(head, 0, _SEARCHED_BYTES))


def is_markup(head: bytes) -> bool:
    """Also true of HTML that leaves out `<html>`, as some other formats begin in the same way."""
    return is_page(head) or bool(_FRAGMENT.match(head, 0, _SEARCHED_BYTES))


def has_html_name(name: bytes) -> bool:
    return bool(_HTML_NAME.search(name))


def has_page_name(name: bytes) -> bool:
    """Whether HTML is to be expected in a file of this name."""
    return has_html_name(name) or bool(_SOURCE_NAME.search(name))
