"""Whether a FetchBlob answer is what was asked for. A server may have ignored the qualifiers."""

from cas.cache.blocks import BLOCK_BYTES
from cas.clients.reapi.qualifiers import CHECKSUM, RESOURCE_TYPE, Asset, file_name_of
from cas.digest import FUNCTIONS, Digest
from cas.errors import PageError
from cas.fetching.context import Progress
from cas.fetching.integrity import ChecksumError, Integrity, IntegrityCheck, format_checksum
from cas.tree import BlobReader
from cas.util.pages import has_page_name, is_page
from cas.util.threads import run_blocking

_LARGEST_PAGE = 4 << 20  # To look at a blob is to fetch all of it.


async def check_blob(asset: Asset, digest: Digest, blobs: BlobReader, progress: Progress) -> None:
    if expected := Integrity.parse(asset.qualifiers.get(CHECKSUM), FUNCTIONS):
        await _check_integrity(asset, expected, digest, blobs, progress)
    elif asset.uris[0].lower().startswith(("http", "git+http")) and digest.size <= _LARGEST_PAGE:
        await _refuse_page(asset, digest, blobs)


async def _check_integrity(
    asset: Asset, expected: Integrity, digest: Digest, blobs: BlobReader, progress: Progress
) -> None:
    # Every read is checked against the digest, so one of the same function needs no bytes.
    own = format_checksum(digest.function, digest.hash)
    if expected.allows_any([own]):
        return
    if all(function is digest.function for function, _ in expected.hashes):
        raise ChecksumError(f"{asset} has the checksum {own}, not {expected.values[0]}")
    check = IntegrityCheck(expected)
    with progress(f"checking {asset}", digest.size) as advance:
        for offset in range(0, digest.size, BLOCK_BYTES):
            block = await blobs.read(digest, offset, min(BLOCK_BYTES, digest.size - offset))
            await run_blocking(check.update, block)
            advance(len(block))
    check.finish(str(asset))


async def _refuse_page(asset: Asset, digest: Digest, blobs: BlobReader) -> None:
    """Unless the request or the name allows for one."""
    name = file_name_of(asset.uris[0])
    is_meant = has_page_name(name) or "html" in asset.qualifiers.get(RESOURCE_TYPE, "")
    if is_meant and not asset.names_tree:
        return
    if digest.size and is_page(await blobs.read(digest, 0, min(BLOCK_BYTES, digest.size))):
        raise PageError(
            f"the server has {asset} only as an HTML page, perhaps an error or a login; "
            "if you want the page, give its checksum.sri"
        )
