"""The server's HTTP/2, against the h2 library as a client, which checks all that it is sent."""

import random

import pytest
from h2 import events
from h2.connection import H2Connection
from h2.settings import SettingCodes
from hyperframe.frame import ContinuationFrame, DataFrame, HeadersFrame, SettingsFrame

from fsmount.outputs.http2 import Http2, ProtocolError, header_block
from tests.support.model import MIB, noise

START, END = header_block((b":status", b"200")), header_block((b"done", b"yes"))


class Pair:
    def __init__(self, most_body_bytes=MIB):
        self.client, self.server = H2Connection(), Http2(most_body_bytes)
        self.client.initiate_connection()

    def begin(self, path, *headers, **options):
        number = self.client.get_next_available_stream_id()
        fixed = [(":method", "POST"), (":scheme", "http"), (":authority", "it"), (":path", path)]
        self.client.send_headers(number, [*fixed, *headers], **options)
        return number

    def to_server(self, step=MIB):
        data = self.client.data_to_send()
        pieces = (data[at : at + step] for at in range(0, len(data), step))
        return [request for piece in pieces for request in self.server.receive(piece)]

    def to_client(self):
        data, self.server.output = bytes(self.server.output), bytearray()
        return self.client.receive_data(data)


def of_kind(kind, received):
    return [event for event in received if isinstance(event, kind)]


@pytest.mark.parametrize("seed", range(8))
def test_each_request_gets_its_own_response_whole(seed):
    chance, pair = random.Random(seed), Pair()
    client, sent, waiting, answers, ended = pair.client, {}, [], {}, set()

    def ask():
        # Few paths, so that blocks repeat, and enough new headers to turn the table over.
        path, body = f"/{chance.randrange(5)}", noise(chance.choice([0, 9, 9000]), len(sent))
        extra = [("x", noise(chance.choice([9, 900, 20_000]), len(sent)).hex())]
        priority = {"priority_weight": 9} if chance.random() < 0.2 else {}
        if priority or chance.random() < 0.7:  # With both, h2 makes a frame that is too long.
            extra = []
        number = pair.begin(path, *extra, **priority)
        client.send_data(number, body, end_stream=True, pad_length=chance.choice([None, 0, 200]))
        sent[number], answers[number] = path.encode() + 9 * body, b""

    def exchange():
        waiting.extend(pair.to_server(chance.choice([1, 7, 1000, MIB])))
        chance.shuffle(waiting)
        for request in [waiting.pop() for _ in range(chance.randint(0, len(waiting)))]:
            pair.server.respond(request, START, request.path + 9 * request.body, END)
        for event in pair.to_client():
            if isinstance(event, events.DataReceived):
                answers[event.stream_id] += event.data
                client.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            elif isinstance(event, events.TrailersReceived):
                ended.add(event.stream_id)

    exchange()
    for _ in range(40):
        for _ in range(chance.randrange(4)):
            ask()
        exchange()
    for _ in range(500):
        exchange()
    assert answers == sent
    assert ended == set(sent)


def test_a_response_follows_the_window_of_its_stream():
    pair = Pair()

    def received_after(change, *arguments):
        change(*arguments)
        pair.to_server()
        return sum(len(each.data) for each in of_kind(events.DataReceived, pair.to_client()))

    def set_window(size):
        pair.client.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: size})

    received_after(lambda: None)
    received_after(set_window, 10)
    number = pair.begin("/", end_stream=True)
    [request] = pair.to_server()
    assert received_after(pair.server.respond, request, START, bytes(100), END) == 10
    assert received_after(set_window, 30) == 20
    assert received_after(set_window, 5) == 0
    assert received_after(pair.client.increment_flow_control_window, 26, number) == 1
    assert received_after(pair.client.increment_flow_control_window, 999, number) == 69


def test_the_window_of_the_connection_is_given_back():
    pair = Pair(most_body_bytes=8 * MIB)
    pair.to_client()
    number, whole = pair.begin("/"), pair.client.outbound_flow_control_window
    for _ in range(300):
        pair.client.send_data(number, bytes(16_000))
        pair.to_server()
        pair.to_client()
    assert whole - pair.client.outbound_flow_control_window <= 2 * MIB


def test_a_ping_is_answered_and_a_cancelled_request_is_not():
    pair = Pair()
    number = pair.begin("/", end_stream=True)
    [request] = pair.to_server()
    pair.client.reset_stream(number)
    pair.client.ping(b"12345678")
    pair.to_server()
    assert of_kind(events.PingAckReceived, pair.to_client())[0].ping_data == b"12345678"
    pair.server.respond(request, START, b"late", END)
    assert not pair.server.output


def test_a_request_that_is_too_long_is_given_out_once_and_not_kept():
    pair = Pair(most_body_bytes=150)
    number = pair.begin("/")
    for count in range(9):
        pair.client.send_data(number, bytes(100), end_stream=count == 8)
    [request] = pair.to_server()
    assert len(request.body) == 200


def test_requests_past_the_limit_are_refused_so_that_they_may_be_repeated():
    pair = Pair()
    numbers = [pair.begin("/", end_stream=True) for _ in range(1026)]
    assert len(pair.to_server()) == 1024
    resets = of_kind(events.StreamReset, pair.to_client())
    assert [(each.stream_id, each.error_code.name) for each in resets] == [
        (number, "REFUSED_STREAM") for number in numbers[-2:]
    ]


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (DataFrame(1, bytes(20_000)).serialize(), "20000 bytes"),
        (ContinuationFrame(1).serialize(), "not together"),
        (HeadersFrame(1).serialize() + SettingsFrame().serialize(), "not together"),
        (HeadersFrame(1, b"\xfe", flags=["END_HEADERS"]).serialize(), "cannot be decoded"),
        (
            HeadersFrame(1).serialize() + 5 * ContinuationFrame(1, bytes(16_000)).serialize(),
            "at most 64 KiB",
        ),
        (b"\0\0\1\0\x08\0\0\0\1\x09", "padding"),
        (b"\0\0\1\4\0\0\0\0\0\0", "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_frame_is_named(frames, cause):
    pair = Pair()
    pair.to_server()
    with pytest.raises(ProtocolError, match=cause):
        list(pair.server.receive(frames))
