"""The fake as each server that it stands for. The comments name the files that say so."""

from typing import NamedTuple

from tests.support.fake_reapi.server import FakeReapi

_PUSH = {"PushBlob", "PushDirectory"}
_FETCH = {"FetchBlob", "FetchDirectory"}
_BAZELS_QUALIFIERS = ("checksum.sri", "bazel.", "http_header:", "http_header_url:")


class Deployment(NamedTuple):
    cas: FakeReapi
    assets: FakeReapi

    @property
    def arguments(self):
        apart = () if self.assets is self.cas else ("--asset-remote", self.assets.remote)
        return "--remote", self.cas.remote, *apart

    def add_download(self, url, data):
        self.assets.files[url] = self.cas.add_blob(data)
        return url, *self.arguments


def bazel_remote(stack):
    """buchgr/bazel-remote, in server/."""
    server = FakeReapi(
        # grpc.go: any instance, zstd, no Push service and no splitting.
        instance=None,
        zstd=True,
        unimplemented={*_PUSH, "SplitBlob"},
        # grpc_cas.go: batches have no limit. GetTree is one message, with repeats, and without
        # the directories that Go cannot parse.
        real_batch=1 << 62,
        tree_style="single",
        # grpc_bytestream.go: reads come in 2 MiB, and fail when they pass their limit.
        read_bytes=2 << 20,
        read_limit="fails-if-short",
        zstd_offset=True,
        # grpc_asset.go: FetchDirectory is a stub. All that is not a lone sha256 or a header is
        # ignored, and each failure is NOT_FOUND in the reply.
        empty_directory_reply=True,
        checksums=("sha256",),
    )
    return Deployment(stack(server), server)


def buildbarn(stack, cas=None, assets=None):
    """buildbarn/bb-storage, with buildbarn/bb-remote-asset at another address."""
    storage = FakeReapi(
        # pkg/blobstore/grpcservers/content_addressable_storage_server.go: no GetTree, a limit on
        # batches that is not advertised, and whatever the backend says, item by item.
        # byte_stream_server.go beside it: no QueryWriteStatus, no read_limit, and a compressed
        # read starts at 0 whatever its offset.
        unimplemented={"GetTree", "SplitBlob", "QueryWriteStatus", *_FETCH, *_PUSH},
        real_batch=1 << 20,
        largest_message=1 << 20,
        refuses_items=True,
        zstd=True,
        early_write=False,
        **cas or {},
    )
    fetcher = FakeReapi(
        # cmd/bb_remote_asset/main.go: Fetch and Push, and no other service.
        unimplemented={"GetCapabilities", "FindMissingBlobs", "BatchReadBlobs", "Read", "GetTree"}
        | {"BatchUpdateBlobs", "Write", "QueryWriteStatus", "SplitBlob"},
        # pkg/fetch/validating_fetcher.go: an unknown qualifier is INVALID_ARGUMENT.
        qualifiers=_BAZELS_QUALIFIERS,
        # pkg/fetch/http_fetcher.go: FetchDirectory is PERMISSION_DENIED. Failures end the call, a
        # wrong checksum with INTERNAL. The reply has no digest function.
        denies_directories=True,
        fetch_errors="call",
        checksums=("sha256", "sha1", "md5", "sha384", "sha512"),
        repeats_qualifiers=True,
        names_function=False,
        # pkg/fetch/caching_fetcher.go: what was pushed too long ago goes to that fetcher too.
        pushed_is_old=True,
        **assets or {},
    )
    fetcher.blobs = storage.blobs
    return Deployment(stack(storage), stack(fetcher))


def buildbuddy(stack, function="sha256", *, read_only=False):
    """buildbuddy-io/buildbuddy, in server/."""
    server = FakeReapi(
        function,
        # remote_asset/push_server/push_server.go: both calls are UNIMPLEMENTED.
        # remote_asset/fetch_server/fetch_server.go: so is FetchDirectory. A failure is NOT_FOUND
        # in the reply. Older versions ignore unknown qualifiers, and name no digest function.
        unimplemented={"FetchDirectory", *_PUSH},
        checksums=("sha256", "sha1", "sha384", "sha512"),
        names_function=False,
        # remote_cache/byte_stream_server/byte_stream_server.go: reads take any range, writes
        # start at 0, and with a read-only key they succeed at once and store nothing.
        zstd=True,
        zstd_offset=True,
        read_limit="honoured",
        read_only=read_only,
    )
    return Deployment(stack(server), server)
