"""What each name turned out to be when it was last fetched, as the cache keeps it."""

from cas.cache.segment import Record
from cas.cache.store import Cache
from cas.digest import SHA256, Digest, HashFunction

# For a name that has to take the place of a digest, in an extent. Its "hash" is of no content.
NAMED = HashFunction("named", SHA256.new)

_PREFIX = b"name:"
_HASH_BYTES = 32


def alias_record(name: bytes, digest: Digest) -> Record:
    return _PREFIX + name, b"%b%d" % (digest.hash, digest.size)


def known_digest(cache: Cache, name: bytes) -> Digest | None:
    value = cache.get(_PREFIX + name)
    return None if value is None else Digest(SHA256, value[:_HASH_BYTES], int(value[_HASH_BYTES:]))
