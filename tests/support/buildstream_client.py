"""Runs in BuildStream's environment, so that none of our code takes part."""

import importlib
import sys

import grpc
from google.protobuf import descriptor_pb2


def protos(name):
    return importlib.import_module(f"buildstream._protos.{name}")


def push(target, directory, uri):
    local, asset = "build.buildgrid.local_cas", "build.bazel.remote.asset.v1.remote_asset"
    channel = grpc.insecure_channel(target)
    capture = protos(f"{local}_pb2_grpc").LocalContentAddressableStorageStub(channel).CaptureTree
    what = {"path": [directory], "output_directory_format": "TREE_AND_DIRECTORY"}
    [captured] = capture(protos(f"{local}_pb2").CaptureTreeRequest(**what)).responses
    assert captured.status.code == 0, captured.status
    root, tree = captured.root_directory_digest, captured.tree_digest
    request = protos(f"{asset}_pb2").PushDirectoryRequest(uris=[uri], root_directory_digest=root)
    protos(f"{asset}_pb2_grpc").PushStub(channel).PushDirectory(request)
    print(f"{root.hash}/{root.size_bytes} {tree.hash}/{tree.size_bytes}")


def descriptors():
    everything = descriptor_pb2.FileDescriptorSet()
    for name in (
        "build.bazel.remote.execution.v2.remote_execution_pb2",
        "build.bazel.remote.asset.v1.remote_asset_pb2",
        "build.bazel.semver.semver_pb2",
        "google.bytestream.bytestream_pb2",
    ):
        protos(name).DESCRIPTOR.CopyToProto(everything.file.add())
    sys.stdout.buffer.write(everything.SerializeToString())


{"push": push, "descriptors": descriptors}[sys.argv[1]](*sys.argv[2:])
