"""The ActionCache service. A result is a hit only while all its outputs are in the store."""

from collections.abc import Iterator

from google.protobuf.message import DecodeError, Message

from cas.clients.reapi import wire
from cas.clients.reapi.directories import MAX_TREE_BYTES
from cas.clients.reapi.protos import storage_pb2 as api
from cas.digest import Digest, HashFunction
from cas.errors import InputError
from cas.server.exposure import Rights
from cas.server.reapi.errors import invalid, not_found
from cas.server.reapi.limits import MAX_REPLY_BYTES, check_reply
from cas.server.reapi.router import Call, Method, function_for
from cas.server.reapi.store import BlobWriter, Store
from cas.server.reapi.trees import blobs_of


class ActionService:
    def __init__(self, store: Store) -> None:
        self._store = store

    def methods(self) -> list[Method]:
        cache = wire.ACTION_CACHE
        return [
            Method(cache + "GetActionResult", self._get, api.GetActionResultRequest, Rights.FETCH),
            Method(
                cache + "UpdateActionResult",
                self._update,
                api.UpdateActionResultRequest,
                Rights.PUSH,
            ),
        ]

    def _action(
        self, request: api.GetActionResultRequest | api.UpdateActionResultRequest
    ) -> Digest:
        function = function_for(self._store, request.digest_function, request.action_digest.hash)
        return wire.digest_of(request.action_digest, function)

    def _get(self, request: api.GetActionResultRequest, _: Call) -> api.ActionResult:
        action = self._action(request)
        result = self._store.load_result(request.instance_name, action)
        try:
            if (
                result is not None
                and result.ByteSize() <= MAX_REPLY_BYTES
                and not self._store.missing(list(self._outputs(result, action.function)))
            ):
                return result
        except (InputError, DecodeError):
            pass  # A miss makes the client run the action, and replace the result.
        raise not_found(f"a whole result of {action}")

    def _update(self, request: api.UpdateActionResultRequest, _: Call) -> api.ActionResult:
        action, result = self._action(request), request.action_result
        if not request.HasField("action_result"):  # It would pass for a success without outputs.
            raise invalid("the request has no action_result")
        self._store_inline_outputs(result, action.function)
        check_reply(result.ByteSize())
        self._store.save_result(request.instance_name, action, result)
        return result

    def _store_inline_outputs(self, result: api.ActionResult, function: HashFunction) -> None:
        """They stay in the result too, unless that makes it too large for a reply."""
        is_too_large = result.ByteSize() > MAX_REPLY_BYTES
        writer = BlobWriter(self._store, function)
        places: list[tuple[Message, str, api.Digest]] = [
            (result, "stdout_raw", result.stdout_digest),
            (result, "stderr_raw", result.stderr_digest),
            *((file, "contents", file.digest) for file in result.output_files),
        ]
        for message, field, named in places:
            if data := getattr(message, field):
                digest = writer.add(data, wire.digest_of(named, function) if named.hash else None)
                if is_too_large:
                    message.ClearField(field)
                    named.CopyFrom(wire.digest_message(digest))
        writer.flush()

    def _outputs(self, result: api.ActionResult, function: HashFunction) -> Iterator[Digest]:
        named = [result.stdout_digest, result.stderr_digest]
        named += (file.digest for file in result.output_files)
        for directory in result.output_directories:
            if directory.root_directory_digest.hash:
                yield from blobs_of(
                    self._store, wire.digest_of(directory.root_directory_digest, function)
                )
            if directory.tree_digest.hash:
                named.append(directory.tree_digest)
                named += self._files_in_tree(wire.digest_of(directory.tree_digest, function))
        yield from (wire.digest_of(each, function) for each in named if each.hash)

    def _files_in_tree(self, digest: Digest) -> Iterator[api.Digest]:
        if digest.size > MAX_TREE_BYTES:
            raise InputError(f"{digest} is too large for a Tree message")
        tree = api.Tree.FromString(self._store.read_many([digest])[0] or b"")
        for data in (tree.root, *tree.children):
            yield from (node.digest for node in api.Directory.FromString(data).files)
