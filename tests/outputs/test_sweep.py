"""What the first calls of a build are told, which a Bazel that remembers otherwise would die of."""

import signal

import pytest

from fsmount.outputs.protos import service_pb2 as protocol
from tests.support.output_service import ABSENT, UNTOLD
from tests.support.served import digest_of


@pytest.fixture(params=["staged", "local"])
def make(request, cached):
    def make(build, path, data):
        (build / path).unlink(missing_ok=True)
        if request.param == "staged":
            build.stage(cached({path: data}))
        else:
            (build / path).write_bytes(data)
        build.finalize({path: data})

    return make


def swept(outputs, *, is_successful=True):
    build = outputs.start()
    [answer, _] = build.stat("out", "other")
    build.end(is_successful=is_successful)
    return answer


@pytest.mark.parametrize("restarts", [False, True])
def test_a_replacement_is_untold_until_a_build_has_succeeded(outputs, make, restarts):
    make(outputs.start(), "out", b"first")
    build = outputs.start()
    assert build.stat("out") == [digest_of(b"first")]
    make(build, "out", b"second")
    assert build.stat("out") == [digest_of(b"second")]
    build.end()
    if restarts:
        outputs.daemon.send(signal.SIGKILL)
        outputs.mount()
    assert swept(outputs, is_successful=False) == UNTOLD
    assert [swept(outputs), swept(outputs)] == [UNTOLD, digest_of(b"second")]


def test_an_earlier_output_that_is_moved_back_is_untold(outputs, make):
    make(build := outputs.start(), "out", b"first")
    (build / "out").rename(build / "aside")
    build = outputs.start()
    assert build.stat("out") == [ABSENT]
    make(build, "out", b"second")
    assert [swept(outputs), swept(outputs)] == [UNTOLD, digest_of(b"second")]
    (build / "aside").rename(build / "out")
    assert [swept(outputs), swept(outputs)] == [UNTOLD, digest_of(b"first")]


def test_a_directory_is_untold(outputs, cached):
    outputs.start().stage(cached({"out/inner": b"content"}))
    assert swept(outputs) == outputs.start().stat("out")[0] == UNTOLD


def test_an_answer_is_never_too_large_for_bazel(outputs, cached):
    digest = digest_of(data := b"x" * 200_000)
    outputs.start().stage(cached({"out": data}))
    build = outputs.start()
    assert build.stat(*["out"] * 30_000) == [digest] * 30_000
    request = protocol.BatchStatRequest(build_id=build.id, paths=["out"] * 100_000)
    assert outputs.call("BatchStat", request, protocol.BatchStatResponse).ByteSize() <= 4 << 20
    answers = build.stat(*request.paths)
    told = answers.index(UNTOLD)
    assert (told > 25_000, answers) == (True, [digest] * told + [UNTOLD] * (100_000 - told))
