"""`fsmount cnb package` and `inspect`."""

import json
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cas.errors import InputError
from cas.sources.spec import SourceSpec
from cas.util.text import format_size, printable, redacted
from fsmount.cli.fetch_options import fetch_options, run_fetching
from fsmount.cli.options import PATH

if TYPE_CHECKING:
    from cas.fetching.context import FetchContext
    from cas.sources.buildpacks.caches import AssetCache
    from cas.sources.buildpacks.labels import Asset


@click.group()
def cnb() -> None:
    """Make and look into buildpacks asset caches."""


@cnb.command()
@click.argument("name")
@click.option("-c", "--config", type=PATH, default="asset.toml", show_default=True)
@click.option("-o", "--output", type=PATH, help="[default: the last part of NAME, with .tar]")
@click.option(
    "--format",
    "form",
    type=click.Choice(["archive", "layout"], case_sensitive=False),
    help="[default: archive if --output ends in .tar or .cnb, or else layout]",
)
@click.option("--publish", is_flag=True, help="Push it to the registry in NAME.")
@fetch_options
def package(
    name: str,
    config: Path,
    output: Path | None,
    form: str | None,
    publish: bool,
    cache_dir: Path,
    timeout: float,
) -> None:
    """Build the asset cache NAME, and print its digest.

    NAME is an image name, such as registry.example.com/java-assets:1.2.
    """
    from cas.clients.oci.draft import Draft
    from cas.clients.oci.push import Push
    from cas.clients.oci.reference import DEFAULT_TAG, parse_image_name
    from cas.sources.buildpacks.config import read_config
    from cas.sources.buildpacks.image_output import check_destination, save_archive, save_layout
    from cas.sources.buildpacks.packaging import build
    from cas.util.threads import run_blocking

    try:
        image = parse_image_name(name)
    except InputError as error:
        raise click.UsageError(str(error)) from None
    if image.digest:
        raise click.UsageError("NAME cannot have a digest, which follows from the content")
    if output is None and (form or not publish):
        stem = image.repository.rpartition("/")[2]
        output = Path(stem if form == "layout" else f"{stem}.tar").absolute()
    is_archive = form == "archive"
    if output is not None:
        if not form and output.suffix.lower() in (".tgz", ".gz", ".zst", ".xz", ".bz2", ".zip"):
            raise click.UsageError("an archive is a plain tar, so end --output with .tar")
        is_archive |= not form and output.suffix.lower() in (".tar", ".cnb")
        check_destination(output, is_archive=is_archive)
    settings = read_config(config)

    async def run(context: "FetchContext") -> str:
        # Not in the cache, whose size is no limit for an image.
        with tempfile.TemporaryDirectory(
            prefix=".fsmount-", dir=output and output.parent, ignore_cleanup_errors=True
        ) as scratch:
            draft = Draft(Path(scratch))
            manifest = await build(settings, name, draft, context)
            if output is not None:
                save = save_archive if is_archive else save_layout
                await run_blocking(save, draft, manifest, image.tag or DEFAULT_TAG, output)
            if publish:
                await Push(image, draft, context).run(manifest)
        return manifest.digest

    click.echo(run_fetching(cache_dir, timeout, run))


@cnb.command()
@click.argument("reference")
@click.option("--json", "as_json", is_flag=True, help="Print a list with an object for each image.")
@fetch_options
def inspect(reference: str, as_json: bool, cache_dir: Path, timeout: float) -> None:
    """List the assets of an image, and the caches that it refers to, from its labels."""
    from cas.sources.buildpacks.source import AssetCacheSource

    source = SourceSpec(f"cnb:{reference.removeprefix('cnb:')}").anchored(Path.cwd())
    caches = run_fetching(cache_dir, timeout, lambda c: AssetCacheSource(source, c).open_caches())
    if as_json:
        click.echo(json.dumps([_describe(cache) for _, cache in caches], indent=2))
        return
    for _, cache in caches:
        _print_row(cache.store.name, cache.image.digest, cache.contents.name)
        _print_assets(cache.contents.assets)
        for other in cache.contents.references:
            _print_row(f"refers to {other.ref}", other.digest, other.name)
            _print_assets(other.assets)


def _print_row(*cells: object) -> None:
    click.echo(printable(redacted("  ".join(str(cell or "-") for cell in cells))))


def _print_assets(assets: Iterable["Asset"]) -> None:
    for digest, _, details, size in sorted(assets, key=lambda asset: asset.digest):
        metadata = details.get("metadata")
        name = details.get("name") or (metadata.get("name") if isinstance(metadata, dict) else None)
        shown_size = "-" if size is None else format_size(size)
        _print_row(
            f"  {digest}", f"{shown_size:>10}", name or details.get("id"), details.get("uri")
        )


def _describe(cache: "AssetCache") -> dict[str, Any]:
    def listed(assets: Iterable["Asset"]) -> list[dict[str, Any]]:
        return [
            {**each.details, "digest": each.digest, "layerDiffID": each.diff_id, "size": each.size}
            for each in sorted(assets, key=lambda asset: asset.digest)
        ]

    return {
        "image": cache.store.name,
        "digest": cache.image.digest,
        "name": cache.contents.name,
        "assets": listed(cache.contents.assets),
        "references": [
            each._asdict() | {"assets": listed(each.assets)} for each in cache.contents.references
        ],
    }
