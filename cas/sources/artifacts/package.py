"""A package: a meta.far, the blobs that it lists, and its subpackages."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass

from cas.errors import InputError
from cas.sources.artifacts.far import Span, read_far, write_far
from cas.sources.artifacts.merkle import parse_root
from cas.sources.artifacts.paths import check_paths
from cas.util.documents import decoded, json_object
from cas.util.text import quoted

MAX_META_FAR_BYTES = 128 << 20

_CONTENTS = b"meta/contents"
_IDENTITY = b"meta/package"
_SUBPACKAGES = b"meta/fuchsia.pkg/subpackages"
_NAME = re.compile(r"(?!\.\.?$)[0-9a-z._-]{1,255}")


@dataclass(frozen=True)
class Package:
    meta: Mapping[bytes, Span]
    contents: Mapping[bytes, str]  # Merkle roots by path.
    subpackages: Mapping[bytes, str]  # The merkle roots of their meta.fars, by name.


def read_package(meta_far: bytes, where: str) -> Package:
    meta = read_far(meta_far, where)
    if _CONTENTS not in meta:
        raise InputError(f"{where} is not a package: it has no meta/contents")
    listed = f"meta/contents of {where}"
    lines = decoded(meta[_CONTENTS].of(meta_far), listed).split("\n")
    pairs = (line.rpartition("=") for line in lines if line)
    contents = [(path.encode(), parse_root(root, listed)) for path, _, root in pairs]
    if reserved := [path for path, _ in contents if path.partition(b"/")[0] == b"meta"]:
        raise InputError(f"{listed}: {quoted(reserved[0])} belongs in the meta.far")
    check_paths([*meta, *(path for path, _ in contents)], where)
    subpackages = meta.get(_SUBPACKAGES)
    return Package(
        meta, dict(contents), _subpackages(subpackages.of(meta_far), where) if subpackages else {}
    )


def _subpackages(data: bytes, package: str) -> dict[bytes, str]:
    document = json_object(data, f"the list of subpackages of {package}")
    if (version := document.required("version", str)) != "1":
        document.refuse(f"its version is {quoted(version)}, and this fsmount reads 1")
    found = {}
    for name, root in document.mapping("subpackages").items():
        if not _NAME.fullmatch(name):
            document.refuse(f"{quoted(name)} is not a valid name for a package")
        found[name.encode()] = parse_root(root, document.where)
    return found


def build_meta_far(name: str, meta: Mapping[bytes, bytes], contents: Mapping[bytes, str]) -> bytes:
    """`name` is used unless `meta` has a meta/package."""
    if _IDENTITY not in meta and not _NAME.fullmatch(name):
        raise InputError(f"{quoted(name)} cannot name a package: use a-z, 0-9, '.', '_' and '-'")
    for path in (*meta, *contents):
        if b"\n" in path or path.decode(errors="replace").encode() != path:
            raise InputError(f"a package cannot hold {quoted(path)}: names are UTF-8, on one line")
    identity = json.dumps({"name": name, "version": "0"}, separators=(",", ":")).encode()
    listing = b"".join(b"%b=%b\n" % (path, contents[path].encode()) for path in sorted(contents))
    return write_far({_IDENTITY: identity, **meta, _CONTENTS: listing})
