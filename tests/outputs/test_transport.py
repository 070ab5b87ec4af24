"""The Output Service's HTTP/2, against grpcio's client."""

import socket

import grpc
import pytest

from fsmount.outputs.protos import service_pb2 as protocol
from tests.support.model import noise
from tests.support.output_service import ABSENT
from tests.support.served import digest_of

CLEAN = "/bazel_output_service.BazelOutputService/Clean"


def test_messages_larger_than_either_window(outputs, cached):
    build, name = outputs.start(), "n" * 100
    build.stage(cached({name: b"content"}))
    answers = build.stat(*[name] * 25_000, *[f"{name}-absent"] * 35_000)
    assert answers == [digest_of(b"content")] * 25_000 + [ABSENT] * 35_000


def test_many_calls_share_a_connection_and_some_are_cancelled(outputs):
    request = protocol.CleanRequest(output_base_id="tree").SerializeToString()
    with grpc.insecure_channel(f"unix:{outputs.socket}") as channel:
        calls = [channel.unary_unary(CLEAN).future(request, timeout=60) for _ in range(1500)]
        for call in calls[::2]:
            call.cancel()
        assert [call.result() for call in calls[1::2]] == [b""] * 750
    assert "internal error" not in outputs.daemon.log()


@pytest.mark.parametrize(
    ("path", "compression", "cause"),
    [("/é/Other", None, "no method '/é/Other'"), (CLEAN, grpc.Compression.Gzip, "compressed")],
)
def test_what_is_not_offered(outputs, path, compression, cause):
    with (
        grpc.insecure_channel(f"unix:{outputs.socket}") as channel,
        pytest.raises(grpc.RpcError) as caught,
    ):
        channel.unary_unary(path)(bytes(1000), compression=compression, timeout=60)
    assert caught.value.code() == grpc.StatusCode.UNIMPLEMENTED
    assert cause in caught.value.details()


@pytest.mark.parametrize("start", [b"GET / HTTP/1.1\r\n\r\n", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"])
def test_a_client_of_another_protocol_is_dropped_alone(outputs, start):
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(outputs.socket))
        client.sendall(start + noise(100))
    assert outputs.start().path.is_dir()
