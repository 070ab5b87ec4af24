"""Our .proto files against BuildStream's copy of the real ones."""

from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

from cas.clients.reapi import wire
from cas.clients.reapi.protos import asset_pb2, bytestream_pb2, storage_pb2
from tests.support.casd import run_in_peer

# Where one of our messages stands for two of theirs.
MERGED = {
    "FetchRequest": ("FetchBlobRequest", "FetchDirectoryRequest"),
    "FetchResponse": ("FetchBlobResponse", "FetchDirectoryResponse"),
    "PushRequest": ("PushBlobRequest", "PushDirectoryRequest"),
    "PushResponse": ("PushBlobResponse", "PushDirectoryResponse"),
}
RENAMED = {"blob_digest": "digest", "root_directory_digest": "digest"}
NEWER = {"split_blob_support"}  # Than the peer's copy.
LENGTH_DELIMITED = (Field.TYPE_STRING, Field.TYPE_BYTES, Field.TYPE_MESSAGE)


def messages(files):
    pending = [("", message) for file in files for message in file.message_type]
    for prefix, message in pending:
        pending += [(f"{message.name}.", nested) for nested in message.nested_type]
        yield prefix + message.name, message


def shape(field):
    kind = "delimited" if field.type in LENGTH_DELIMITED else field.type
    return RENAMED.get(field.name, field.name), field.number, field.label, kind


def enum_values(message):
    return {(value.name, value.number) for enum in message.enum_type for value in enum.value}


def test_every_field_enum_value_and_service_is_as_in_the_real_api():
    peer_files = FileDescriptorSet.FromString(run_in_peer("descriptors")).file
    theirs = dict(messages(peer_files))
    modules = (storage_pb2, bytestream_pb2, asset_pb2)
    ours = dict(
        messages(FileDescriptorProto.FromString(m.DESCRIPTOR.serialized_pb) for m in modules)
    )
    assert len(ours) > 25
    for name, message in ours.items():
        for twin in map(theirs.get, MERGED.get(name, [name])):
            assert {shape(f) for f in message.field if f.name not in NEWER} <= set(
                map(shape, twin.field)
            ), name
            assert enum_values(message) - {("GITSHA1", 10)} <= enum_values(twin), name
    services = {f"/{file.package}.{each.name}/" for file in peer_files for each in file.service}
    assert {wire.STORAGE, wire.CAPABILITIES, wire.BYTESTREAM, wire.FETCH, wire.PUSH} <= services
