"""Writes a normalized manifest, as the Python SDK of Arvados does."""

import re
from collections.abc import Mapping, Sequence

from cas.clients.arvados.locator import EMPTY_BLOCK, format_locator
from cas.digest import Digest
from cas.tree import Extent

Files = Mapping[bytes, Sequence[Extent]]

# A byte that is not UTF-8 has been decoded to a surrogate. The API server refuses it unescaped.
# The Python SDK leaves Unicode's spaces as they are, but then cannot read the manifest.
_NEEDS_ESCAPE = re.compile(r"[\0- \s\\:\udc80-\udcff]")


def normalized(
    directories: Mapping[tuple[bytes, ...], Files], hints: Mapping[Digest, str]
) -> bytes:
    """`directories` has the files of every directory, by the names that lead to it."""
    parents = {path[:-1] for path in directories if path}
    lines = []
    for path in sorted(directories):
        name = _escape(b"/".join((b".", *path)))
        if files := directories[path]:
            lines.append(b" ".join([name, *_tokens(files, hints)]) + b"\n")
        elif path and path not in parents:
            lines.append(b"%b %b 0:0:\\056\n" % (name, format_locator(EMPTY_BLOCK).encode()))
    return b"".join(lines)


def _tokens(files: Files, hints: Mapping[Digest, str]) -> list[bytes]:
    starts: dict[Digest, int] = {}
    stream_size, tokens = 0, []
    for name in sorted(files):
        spans: list[list[int]] = []
        for block, offset, length in files[name]:
            if block not in starts:
                starts[block] = stream_size
                stream_size += block.size
            if spans and sum(spans[-1]) == starts[block] + offset:
                spans[-1][1] += length
            else:
                spans.append([starts[block] + offset, length])
        tokens += [b"%d:%d:%b" % (at, size, _escape(name)) for at, size in spans or [[0, 0]]]
    blocks = starts or [EMPTY_BLOCK]
    return [*(format_locator(block, hints.get(block, "")).encode() for block in blocks), *tokens]


def _escape(name: bytes) -> bytes:
    def octal(match: re.Match[str]) -> str:
        return "".join(f"\\{byte:03o}" for byte in match[0].encode(errors="surrogateescape"))

    return _NEEDS_ESCAPE.sub(octal, name.decode(errors="surrogateescape")).encode()
