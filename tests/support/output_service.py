"""An `outputs:` mount, and calls to its socket such as Bazel makes."""

import uuid
from pathlib import Path

import grpc
from google.protobuf.any_pb2 import Any

from fsmount.outputs.protos import service_pb2 as protocol
from tests.support.product import Mounted
from tests.support.served import digest_of

ABSENT, UNTOLD, DIRECTORY = "absent", "untold", "directory"


def packed(message):
    url = f"type.googleapis.com/bazel_output_service_rev2.{type(message).__name__}"
    return Any(type_url=url, value=message.SerializeToString())


def locator(what):
    """From a file's content or its digest."""
    if isinstance(what, Any):
        return what
    digest = digest_of(what) if isinstance(what, bytes) else what
    return packed(protocol.FileArtifactLocator(digest=digest))


class Service:
    def __init__(self, socket):
        self.socket = socket

    def call(self, method, request, reply=protocol.Nothing):
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.max_receive_message_length", -1)]
        with grpc.insecure_channel(f"unix:{self.socket}", options) as channel:
            invoke = channel.unary_unary(f"/bazel_output_service.BazelOutputService/{method}")
            data = request if isinstance(request, bytes) else request.SerializeToString()
            return reply.FromString(invoke(data, timeout=120))

    def clean(self, name):
        self.call("Clean", protocol.CleanRequest(output_base_id=name))


class OutputsMount(Service):
    def __init__(self, product, remote, *options):
        super().__init__(Path(product.environment["XDG_RUNTIME_DIR"], uuid.uuid4().hex[:8]))
        self._product = product
        self.arguments = "outputs:", "--remote", remote, "--output-service", f"unix:{self.socket}"
        self.arguments += options
        self.path = product.new_mount_point()
        self.mount()

    def mount(self, *options):
        self.bazelrc = self._product.run("mount", *self.arguments, *options, self.path).stdout
        self.daemon = self._product.adopt(Mounted(self._product, self.path))

    def start(self, name="tree", **fields):
        return Build(self, self.path, name, **fields)

    def fetched(self):
        return self.daemon.status()["bytes_fetched"]

    def workspaces(self):
        [service] = self.daemon.status()["outputs"]
        return {each["id"]: each for each in service["workspaces"]}


class Build:
    def __init__(self, service, prefix, name="tree", **fields):
        self._service = service
        fields = {
            "version": 1,
            "build_id": uuid.uuid4().hex,
            "args": packed(protocol.StartBuildArgs(digest_function="SHA256")),
        } | fields
        request = protocol.StartBuildRequest(
            output_base_id=name, output_path_prefix=str(prefix), **fields
        )
        reply = service.call("StartBuild", request, protocol.StartBuildResponse)
        self.id, self.path = request.build_id, prefix / reply.output_path_suffix

    def __truediv__(self, name):
        return self.path / name

    def _request(self, files):
        artifacts = [{"path": path, "locator": locator(what)} for path, what in files.items()]
        return protocol.ArtifactsRequest(build_id=self.id, artifacts=artifacts)

    def try_to_stage(self, files):
        """The name of each status."""
        request, names = self._request(files), {c.value[0]: c.name for c in grpc.StatusCode}
        reply = self._service.call("StageArtifacts", request, protocol.StageArtifactsResponse)
        return [names[each.status.code] for each in reply.responses]

    def stage(self, files):
        assert self.try_to_stage(files) == ["OK"] * len(files)

    def finalize(self, files):
        self._service.call("FinalizeArtifacts", self._request(files))

    def stat(self, *paths):
        request = protocol.BatchStatRequest(build_id=self.id, paths=paths)
        reply = self._service.call("BatchStat", request, protocol.BatchStatResponse)
        return [_answer(each) for each in reply.responses]

    def end(self, *, is_successful=True):
        request = protocol.FinalizeBuildRequest(build_id=self.id, build_successful=is_successful)
        self._service.call("FinalizeBuild", request)


def _answer(response):
    if response.stat.HasField("file"):
        return protocol.FileArtifactLocator.FromString(response.stat.file.locator.value).digest
    if response.stat.HasField("directory"):
        return DIRECTORY
    return UNTOLD if response.HasField("stat") else ABSENT
