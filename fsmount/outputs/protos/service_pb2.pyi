from cas.clients.reapi.protos import storage_pb2 as _storage_pb2
from google.protobuf import any_pb2 as _any_pb2
from google.rpc import status_pb2 as _status_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Nothing(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class CleanRequest(_message.Message):
    __slots__ = ("output_base_id",)
    OUTPUT_BASE_ID_FIELD_NUMBER: _ClassVar[int]
    output_base_id: str
    def __init__(self, output_base_id: _Optional[str] = ...) -> None: ...

class StartBuildRequest(_message.Message):
    __slots__ = ("version", "output_base_id", "build_id", "args", "output_path_prefix", "output_path_aliases")
    class OutputPathAliasesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    VERSION_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_BASE_ID_FIELD_NUMBER: _ClassVar[int]
    BUILD_ID_FIELD_NUMBER: _ClassVar[int]
    ARGS_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_PATH_PREFIX_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_PATH_ALIASES_FIELD_NUMBER: _ClassVar[int]
    version: int
    output_base_id: str
    build_id: str
    args: _any_pb2.Any
    output_path_prefix: str
    output_path_aliases: _containers.ScalarMap[str, str]
    def __init__(self, version: _Optional[int] = ..., output_base_id: _Optional[str] = ..., build_id: _Optional[str] = ..., args: _Optional[_Union[_any_pb2.Any, _Mapping]] = ..., output_path_prefix: _Optional[str] = ..., output_path_aliases: _Optional[_Mapping[str, str]] = ...) -> None: ...

class StartBuildArgs(_message.Message):
    __slots__ = ("remote_cache", "instance_name", "digest_function")
    REMOTE_CACHE_FIELD_NUMBER: _ClassVar[int]
    INSTANCE_NAME_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FUNCTION_FIELD_NUMBER: _ClassVar[int]
    remote_cache: str
    instance_name: str
    digest_function: _storage_pb2.DigestFunction.Value
    def __init__(self, remote_cache: _Optional[str] = ..., instance_name: _Optional[str] = ..., digest_function: _Optional[_Union[_storage_pb2.DigestFunction.Value, str]] = ...) -> None: ...

class StartBuildResponse(_message.Message):
    __slots__ = ("output_path_suffix",)
    OUTPUT_PATH_SUFFIX_FIELD_NUMBER: _ClassVar[int]
    output_path_suffix: str
    def __init__(self, output_path_suffix: _Optional[str] = ...) -> None: ...

class ArtifactsRequest(_message.Message):
    __slots__ = ("build_id", "artifacts")
    class Artifact(_message.Message):
        __slots__ = ("path", "locator")
        PATH_FIELD_NUMBER: _ClassVar[int]
        LOCATOR_FIELD_NUMBER: _ClassVar[int]
        path: str
        locator: _any_pb2.Any
        def __init__(self, path: _Optional[str] = ..., locator: _Optional[_Union[_any_pb2.Any, _Mapping]] = ...) -> None: ...
    BUILD_ID_FIELD_NUMBER: _ClassVar[int]
    ARTIFACTS_FIELD_NUMBER: _ClassVar[int]
    build_id: str
    artifacts: _containers.RepeatedCompositeFieldContainer[ArtifactsRequest.Artifact]
    def __init__(self, build_id: _Optional[str] = ..., artifacts: _Optional[_Iterable[_Union[ArtifactsRequest.Artifact, _Mapping]]] = ...) -> None: ...

class FileArtifactLocator(_message.Message):
    __slots__ = ("digest",)
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    digest: _storage_pb2.Digest
    def __init__(self, digest: _Optional[_Union[_storage_pb2.Digest, _Mapping]] = ...) -> None: ...

class TreeArtifactLocator(_message.Message):
    __slots__ = ("tree_digest",)
    TREE_DIGEST_FIELD_NUMBER: _ClassVar[int]
    tree_digest: _storage_pb2.Digest
    def __init__(self, tree_digest: _Optional[_Union[_storage_pb2.Digest, _Mapping]] = ...) -> None: ...

class StageArtifactsResponse(_message.Message):
    __slots__ = ("responses",)
    class Response(_message.Message):
        __slots__ = ("status",)
        STATUS_FIELD_NUMBER: _ClassVar[int]
        status: _status_pb2.Status
        def __init__(self, status: _Optional[_Union[_status_pb2.Status, _Mapping]] = ...) -> None: ...
    RESPONSES_FIELD_NUMBER: _ClassVar[int]
    responses: _containers.RepeatedCompositeFieldContainer[StageArtifactsResponse.Response]
    def __init__(self, responses: _Optional[_Iterable[_Union[StageArtifactsResponse.Response, _Mapping]]] = ...) -> None: ...

class FinalizeBuildRequest(_message.Message):
    __slots__ = ("build_id", "build_successful")
    BUILD_ID_FIELD_NUMBER: _ClassVar[int]
    BUILD_SUCCESSFUL_FIELD_NUMBER: _ClassVar[int]
    build_id: str
    build_successful: bool
    def __init__(self, build_id: _Optional[str] = ..., build_successful: _Optional[bool] = ...) -> None: ...

class BatchStatRequest(_message.Message):
    __slots__ = ("build_id", "paths")
    BUILD_ID_FIELD_NUMBER: _ClassVar[int]
    PATHS_FIELD_NUMBER: _ClassVar[int]
    build_id: str
    paths: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, build_id: _Optional[str] = ..., paths: _Optional[_Iterable[str]] = ...) -> None: ...

class BatchStatResponse(_message.Message):
    __slots__ = ("responses",)
    class File(_message.Message):
        __slots__ = ("locator",)
        LOCATOR_FIELD_NUMBER: _ClassVar[int]
        locator: _any_pb2.Any
        def __init__(self, locator: _Optional[_Union[_any_pb2.Any, _Mapping]] = ...) -> None: ...
    class Stat(_message.Message):
        __slots__ = ("file", "directory")
        FILE_FIELD_NUMBER: _ClassVar[int]
        DIRECTORY_FIELD_NUMBER: _ClassVar[int]
        file: BatchStatResponse.File
        directory: Nothing
        def __init__(self, file: _Optional[_Union[BatchStatResponse.File, _Mapping]] = ..., directory: _Optional[_Union[Nothing, _Mapping]] = ...) -> None: ...
    class Response(_message.Message):
        __slots__ = ("stat",)
        STAT_FIELD_NUMBER: _ClassVar[int]
        stat: BatchStatResponse.Stat
        def __init__(self, stat: _Optional[_Union[BatchStatResponse.Stat, _Mapping]] = ...) -> None: ...
    RESPONSES_FIELD_NUMBER: _ClassVar[int]
    responses: _containers.RepeatedCompositeFieldContainer[BatchStatResponse.Response]
    def __init__(self, responses: _Optional[_Iterable[_Union[BatchStatResponse.Response, _Mapping]]] = ...) -> None: ...
