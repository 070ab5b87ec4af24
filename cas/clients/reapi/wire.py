"""Between our digests and the API's: messages, enum values and resource names."""

from collections.abc import Sequence

from cas.clients.reapi.protos import storage_pb2
from cas.digest import BLAKE3, FUNCTIONS, Digest, HashFunction
from cas.errors import UnsupportedError

_ENUM = storage_pb2.DigestFunction.Value

STORAGE = "/build.bazel.remote.execution.v2.ContentAddressableStorage/"
ACTION_CACHE = "/build.bazel.remote.execution.v2.ActionCache/"
CAPABILITIES = "/build.bazel.remote.execution.v2.Capabilities/"
BYTESTREAM = "/google.bytestream.ByteStream/"
FETCH = "/build.bazel.remote.asset.v1.Fetch/"
PUSH = "/build.bazel.remote.asset.v1.Push/"


def function_name(function: HashFunction) -> str:
    """The enum value, in the form that message constructors take."""
    return function.name.upper()


def function_of(value: int) -> HashFunction:
    name = _ENUM.Name(value).lower() if value in _ENUM.values() else f"number {value}"
    if name not in FUNCTIONS:
        raise UnsupportedError(f"the digest function {name} is not supported")
    return FUNCTIONS[name]


def digest_message(digest: Digest) -> storage_pb2.Digest:
    hex_hash, size = digest.hex_and_size()
    return storage_pb2.Digest(hash=hex_hash, size_bytes=size)


def digest_of(message: storage_pb2.Digest, function: HashFunction) -> Digest:
    return function.parse(message.hash, message.size_bytes)


def resource_name(instance: str, kind: str, digest: Digest) -> str:
    # A server infers the older functions from the hash's length, and they must be left out.
    function = digest.function.name if digest.function is BLAKE3 else ""
    return "/".join(filter(None, (instance, kind, function, digest.hash.hex(), str(digest.size))))


def known_functions(values: Sequence[int]) -> list[HashFunction]:
    """Those that we have of the functions that a server offers, best first."""
    return [each for each in FUNCTIONS.values() if _ENUM.Value(function_name(each)) in values]
