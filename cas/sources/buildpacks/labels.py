"""The labels that list assets, in the shapes of the draft, of its alternative and of pack."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from cas.clients.oci.image import parse_digest
from cas.errors import InputError
from cas.util.documents import Fields, compact_json, parse_json

_LAYERS = "io.buildpacks.asset.layers"
_METADATA = "io.buildpacks.asset.metadata"
_ASSET_LABELS = (_LAYERS, "io.buildpacks.asset.digests", "io.buildpacks.buildpack.assets")
_NAME_LABELS = (_METADATA, "io.buildpacks.asset.cache.metadata")
_BUILDPACKAGE = "io.buildpacks.buildpackage.assets"
_BUILDER = "io.buildpacks.buildpack.layers"
# Ours. No shape has sizes, and without them `ls -l` has to download every asset.
_SIZES = "fsmount.asset.sizes.v1"

_LAYER_KEYS = ("layerDiffId", "layerDiffID")


class Asset(NamedTuple):
    digest: str
    diff_id: str
    details: Mapping[str, Any]  # Its name, uri, metadata and so on.
    size: int | None = None


class CacheReference(NamedTuple):
    """Another asset cache that an image's labels point to."""

    ref: str
    digest: str | None
    name: str | None
    assets: list[Asset]


class Contents(NamedTuple):
    """What an image's labels list."""

    name: str | None
    assets: list[Asset]
    references: list[CacheReference]


def read_labels(labels: Mapping[str, str], image: str) -> Contents:
    def label(name: str) -> Fields:
        where = f"the label {name} of {image}"
        # Go writes an empty map as null.
        return Fields(parse_json(labels.get(name) or "null", where) or {}, where)

    if not any(name in labels for name in (*_ASSET_LABELS, _BUILDPACKAGE, _BUILDER)):
        raise InputError(
            f"{image} is not an asset cache, a buildpackage or a builder: it has no label {_LAYERS}"
        )
    sizes = label(_SIZES)
    assets = {
        asset.digest: asset._replace(size=sizes.optional(asset.digest, int))
        for name in _ASSET_LABELS
        for asset in _assets(label(name))
    }
    holders = [label(_BUILDPACKAGE), *_buildpacks(label(_BUILDER))]
    references = [
        _reference(each)
        for holder in holders
        for key in ("assetCache", "cachedAssets")
        for each in holder.children(key)
    ]
    return Contents(
        next(filter(None, (label(name).optional("name", str) for name in _NAME_LABELS)), None),
        list(assets.values()),
        list({(each.ref, each.digest): each for each in references}.values()),
    )


def _assets(label: Fields) -> Iterator[Asset]:
    """Layers with a list of assets each, or assets with their layer each."""
    for key, value in label.values.items():
        if isinstance(value, dict):
            entry = label.child(key)
            layer = entry.optional(_LAYER_KEYS[1], str) or entry.required(_LAYER_KEYS[0], str)
            yield _asset(key, layer, entry)
        else:
            for entry in label.children(key):
                yield _asset(entry.required("digest", str), key, entry)


def _asset(digest: str, diff_id: str, entry: Fields) -> Asset:
    details = {k: v for k, v in entry.values.items() if k != "digest" and k not in _LAYER_KEYS}
    return Asset(parse_digest(digest, entry.where), parse_digest(diff_id, entry.where), details)


def _buildpacks(label: Fields) -> Iterator[Fields]:
    for versions in map(label.child, label.values):
        yield from map(versions.child, versions.values)


def _reference(entry: Fields) -> CacheReference:
    digest = entry.optional("refDigest", str) or entry.optional("digest", str)
    keys = ("layerDiffIDs", "layersDiffIDs", "assetDigests")
    return CacheReference(
        entry.optional("ref", str) or entry.optional("id", str) or entry.required("ref", str),
        parse_digest(digest, entry.where) if digest else None,
        entry.optional("name", str),
        [asset for key in keys for asset in _assets(entry.child(key))],
    )


def write_labels(name: str, assets: Sequence[Asset]) -> dict[str, str]:
    """In the draft's shape, for assets that have a layer each."""
    layers = {asset.diff_id: [{**asset.details, "digest": asset.digest}] for asset in assets}
    return {
        _LAYERS: compact_json(layers),
        _METADATA: compact_json({"name": name}),
        _SIZES: compact_json({asset.digest: asset.size for asset in assets}),
    }
