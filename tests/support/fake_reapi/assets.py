"""The Remote Asset services, Fetch and Push."""

import base64
import hashlib
from functools import partial

from grpc import StatusCode

from cas.clients.reapi import wire
from cas.clients.reapi.protos import asset_pb2 as asset


class AssetService:
    """A part of `FakeReapi`, whose switches and content it uses."""

    def _assets_methods(self):
        return {
            wire.PUSH: {
                "PushDirectory": (partial(self._push, "directories"), asset.PushRequest),
                "PushBlob": (partial(self._push, "files"), asset.PushRequest),
            },
            wire.FETCH: {
                "FetchDirectory": (self._fetch_directory, asset.FetchRequest),
                "FetchBlob": (self._fetch_blob, asset.FetchRequest),
            },
        }

    def _push(self, kind, request, context):
        if not request.uris:
            context.abort(StatusCode.INVALID_ARGUMENT, "no URI")
        getattr(self, kind).update(dict.fromkeys(request.uris, request.digest))
        yield asset.PushResponse()

    def _fetch_directory(self, request, context):
        if self.empty_directory_reply:
            yield asset.FetchResponse()
            return
        self._check_request(request, context)
        is_too_old = self.pushed_is_old and request.oldest_content_accepted.seconds
        if self.denies_directories and (
            is_too_old or self.directories.keys().isdisjoint(request.uris)
        ):
            context.abort(
                StatusCode.PERMISSION_DENIED, "HTTP Fetching of directories is not supported!"
            )
        yield self._fetch(request, self.directories, context)

    def _fetch_blob(self, request, context):
        self._check_request(request, context)
        reply = self._fetch(request, self.files, context)
        checksum = {each.name: each.value for each in request.qualifiers}.get("checksum.sri", "")
        algorithm, _, expected = checksum.partition("-")
        if algorithm in self.checksums and " " not in checksum and reply.digest.hash:
            actual = hashlib.new(algorithm, self.blobs[reply.digest.hash]).digest()
            if base64.b64encode(actual).decode() != expected:
                if self.fetch_errors == "call":
                    context.abort(StatusCode.INTERNAL, "Fetched content did not match checksum.sri")
                reply = asset.FetchResponse(status={"code": StatusCode.NOT_FOUND.value[0]})
        yield reply

    def _check_request(self, request, context):
        names = [each.name for each in request.qualifiers]
        if not request.uris or len(set(names)) < len(names):
            context.abort(StatusCode.INVALID_ARGUMENT, "no URI, or a qualifier twice")
        if self.qualifiers and not all(name.startswith(self.qualifiers) for name in names):
            context.abort(StatusCode.INVALID_ARGUMENT, "unsupported qualifier")

    def _fetch(self, request, known, context):
        self.on_fetch(request)
        reply = asset.FetchResponse()
        uri = next((uri for uri in request.uris if uri in known), None)
        if self.inline_status or uri is None:
            code = self.inline_status or StatusCode.NOT_FOUND
            if self.fetch_errors == "call":
                context.abort(code, "the origin said no")
            reply.status.code, reply.status.message = code.value[0], "the origin said no"
            return reply
        reply.uri = uri
        reply.digest.CopyFrom(known[uri])
        if self.repeats_qualifiers:
            reply.qualifiers.extend(request.qualifiers)
        if self.function != "sha256" and self.names_function:
            reply.digest_function = self._function_value()
        return reply
