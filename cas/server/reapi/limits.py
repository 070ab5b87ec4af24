"""The sizes that a gRPC client takes unless it is told otherwise."""

from cas.server.reapi.errors import invalid

MAX_REPLY_BYTES = 4 << 20
# The rest of a reply holds the digests of 13,000 entries, or half as many with SHA-512.
MAX_BATCH_BYTES = 3 << 20


def check_reply(size: int) -> None:
    if size > MAX_REPLY_BYTES:
        raise invalid(
            f"the reply would have {size:,} bytes, which is larger than the limit of "
            f"{MAX_REPLY_BYTES:,}; ask for less at once, or read it through ByteStream"
        )


def clipped(text: str, most_bytes: int) -> str:
    """Headers have 8 KiB in all, and a byte of a status message can take three there."""
    return text.encode(errors="replace")[:most_bytes].decode(errors="ignore")
