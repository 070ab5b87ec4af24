"""asset.toml: what goes into an asset cache."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, time
from pathlib import Path
from typing import Any, NamedTuple

from cas.clients.http.files import PathOrUrl, path_or_url, public_url
from cas.clients.http.session import Location
from cas.clients.oci.image import parse_digest
from cas.clients.oci.reference import InFiles, Reference, parse_image_name
from cas.errors import InputError
from cas.util.documents import Fields, read_text
from cas.util.toml import parse_toml

_MAX_CONFIG_BYTES = 16 << 20
_BARE_METADATA = re.compile(r"^[ \t]*\[metadata(?=[\].])", re.M)


class Wanted(NamedTuple):
    """An asset to package: where to get it, and what its label is to say."""

    digest: str
    place: PathOrUrl
    details: Mapping[str, Any]


@dataclass(frozen=True)
class Config:
    name: str | None
    assets: list[Wanted]
    includes: list[Reference]


def read_config(path: Path) -> Config:
    """Relative paths in it start beside it."""
    document = Fields(_parse(read_text(path, _MAX_CONFIG_BYTES), path), str(path))
    document.allow_only("asset-cache", "assets", "include")
    header = document.child("asset-cache")
    header.allow_only("name")
    assets: dict[str, Wanted] = {}
    for fields in document.children("assets"):
        asset = _read_asset(fields, path.parent)
        if assets.setdefault(asset.digest, asset) is not asset:
            fields.refuse(f"the digest {asset.digest} appears twice")
    includes = [_read_include(each, path.parent) for each in document.children("include")]
    if not assets and not includes:
        document.refuse("it has no [[assets]] and no [[include]]")
    return Config(header.optional("name", str), list(assets.values()), includes)


def _parse(text: str, path: Path) -> dict[str, Any]:
    where = f"{path} is not valid TOML"
    with suppress(InputError):  # Either the mending helps, or this is met again.
        if "metadata" not in (document := parse_toml(text, where)):
            return document
    # The specification's own example has [metadata] where it means [assets.metadata].
    return parse_toml(_BARE_METADATA.sub("[assets.metadata", text), where)


def _read_asset(fields: Fields, base: Path) -> Wanted:
    fields.allow_only("uri", "digest", "name", "metadata")
    uri = fields.required("uri", str).strip()
    with fields.placing():
        place = path_or_url(uri, base)
    try:
        metadata = json.dumps(fields.mapping("metadata"), default=_iso_format, allow_nan=False)
    except (ValueError, RecursionError):
        fields.refuse("a label cannot hold its metadata, which has nan or inf, or is too deep")
    details = {
        "uri": public_url(place) if isinstance(place, Location) else uri,
        "name": fields.optional("name", str),
        "metadata": json.loads(metadata),
    }
    digest = parse_digest(fields.required("digest", str), fields.where)
    return Wanted(digest, place, {key: value for key, value in details.items() if value})


def _iso_format(value: date | time) -> str:
    return value.isoformat()


def _read_include(fields: Fields, base: Path) -> Reference:
    fields.allow_only("image", "uri")
    image, uri = fields.optional("image", str), fields.optional("uri", str)
    if bool(image) == bool(uri):
        fields.refuse("give either 'image' or 'uri'")
    with fields.placing():
        if image:
            return parse_image_name(image.strip())
        address, _, choice = str(uri).strip().partition("#")
        return InFiles(path_or_url(address, base), choice or None)
