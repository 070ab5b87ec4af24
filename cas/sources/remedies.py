"""What may have been meant by a source that cannot be opened."""

import re

from cas.sources.spec import SourceSpec

_BY_TEXT = {
    r"(?i)^https?:/[^/]|^https?//": "a URL starts with https://",
    r"^([\w-]+\.)+[A-Za-z]{2,}(:[0-9]+)?/.": "if it is a URL, put https:// before it",
    r"^([0-9a-f]{32}\+[0-9]+|\w{5}-\w{5}-\w{15})(/|$)": "if it is in Keep, put keep: before it",
    r"^[0-9a-f]{40,128}/[0-9]+$": "if it is a digest, put cas: before it, and add --remote",
    r"\.git/?[@#].": "name a branch, tag or commit with --ref",
    r"\.git/+[^/]": "name a directory in a repository with -q directory=PATH",
}
_BY_QUALIFIER = {
    r"(vcs\.|git\.)?(branch|tag|commit|ref|rev)": "use --ref",
    r"dir|(sub)?(path|folder)|subdir(ectory)?|strip_prefix": "use directory=",
    r"checksum|sri|sha256|integrity": "use checksum.sri=sha256-BASE64",
}


def remedy_for_text(spec: SourceSpec) -> str | None:
    text = spec.written or spec.text
    return next((remedy for pattern, remedy in _BY_TEXT.items() if re.search(pattern, text)), None)


def remedy_for_qualifier(name: str) -> str:
    found = (remedy for each, remedy in _BY_QUALIFIER.items() if re.fullmatch(each, name.lower()))
    return next(found, "only a --remote may take it")
