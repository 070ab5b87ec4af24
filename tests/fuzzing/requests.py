"""A fuzzing target for what Bazel sends to the Output Service."""

import trio
import trio.testing
from h2.connection import H2Connection

from fsmount.outputs.unary_grpc import Connection, StatusError


async def _answer(path, message):
    if not path.startswith(b"/"):
        raise StatusError(12, path.decode(errors="surrogateescape"))
    return message * 4000  # More than a window, for most messages.


async def _converse(data):
    client, server = trio.testing.memory_stream_pair()
    async with trio.open_nursery() as calls:
        calls.start_soon(Connection(server, _answer, calls).run)
        for start in range(0, len(data), 64):  # So that answers fall between frames.
            try:
                await client.send_all(data[start : start + 64])
            except trio.BrokenResourceError:
                break
            for _ in range(3):
                await trio.lowlevel.checkpoint()
        await client.aclose()


def calls(data):
    trio.run(_converse, data)


def _sample_calls():
    client = H2Connection()
    client.initiate_connection()
    headers = [(":method", "POST"), (":scheme", "http"), (":authority", "it"), (":path", "/a")]
    for number in (1, 3):
        client.send_headers(number, headers)
        client.send_data(number, b"\0\0\0\0\x14" + b"m" * 20, end_stream=True)
    for _ in range(6):
        client.ping(bytes(8))
    client.increment_flow_control_window(50_000)
    client.increment_flow_control_window(50_000, 1)
    client.reset_stream(3)
    return client.data_to_send()


TARGETS = {"calls": (calls, [_sample_calls()])}
