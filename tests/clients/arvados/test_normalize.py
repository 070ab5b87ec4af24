"""Our parser and normalizer beside the Arvados SDK's, where the SDKs agree with each other."""

import json
from pathlib import Path
from subprocess import PIPE

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cas.clients.arvados.manifest import Manifest, files_of
from cas.clients.arvados.normalize import normalized
from cas.errors import InputError
from tests.support.arvados import Arvados
from tests.support.fake_keep import EMPTY_BLOCK, locator

NAMES = st.sampled_from(
    ["a", "a-b", "Z", "f10", "f9", "é", r"a\040b", r"\134", "c:d", r"\011", ".x"]
)
PATHS = st.lists(NAMES, min_size=1, max_size=2).map("/".join)


def ours(text):
    try:
        pending = [((), Manifest(text.encode()).root)]
    except InputError:
        return None
    directories = {}
    for path, folder in pending:
        files = files_of(folder.runs).items()
        directories[path] = {name: list(each.between(0, each.size)) for name, each in files}
        pending += [((*path, name), below) for name, below in folder.folders.items()]
    return normalized(directories, {}).decode()


@pytest.fixture(scope="module")
def sdk(tmp_path_factory):
    script = Path(__file__).with_name("sdk_oracle.py")
    peer = Arvados(tmp_path_factory.mktemp("sdk"))
    with peer.popen("python", "-P", script, stdin=PIPE, stdout=PIPE, text=True) as process:

        def ask(text):
            print(json.dumps(text), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


@st.composite
def lines(draw):
    stream = draw(st.sampled_from([".", "./dir"]) | PATHS.map("./{}".format))
    if draw(st.integers(0, 7)) == 0:
        # No file has this name. The Python SDK overlooks that clash, and the Go one refuses it.
        return f"{stream}/dir {EMPTY_BLOCK.decode()} 0:0:\\056\n"
    blocks = draw(
        st.lists(st.sampled_from([b"x", b"foo", b"bar", b"quux"]), min_size=1, max_size=4)
    )
    positions = st.integers(0, len(b"".join(blocks)))
    tokens = [locator(block).decode() for block in blocks]
    for path in draw(st.lists(NAMES | PATHS, min_size=1, max_size=5)):
        start, end = sorted([draw(positions), draw(positions)])
        tokens.append(f"{start}:{end - start}:{path}")
    return " ".join([stream, *tokens]) + "\n"


@settings(max_examples=250)
@given(st.lists(lines(), max_size=4).map("".join))
def test_the_sdk_reads_and_normalizes_as_we_do(sdk, text):
    result = ours(text)
    assert result == sdk(text)
    assert result is None or ours(result) == result


def test_the_sdk_answers(sdk):
    block = locator(b"foo").decode()
    assert sdk(f". {block} 1:2:b 0:1:a\n") == f". {block} 0:1:a 1:2:b\n"
    assert sdk(f". {block} 0:1:a 0:1:a/b\n") is None


def test_a_unicode_space_in_a_name_leaves_the_manifest_readable(sdk):
    name = "9.41\N{NARROW NO-BREAK SPACE}AM.png".encode()
    text = normalized({(): {name: []}}, {})
    assert list(files_of(Manifest(text).root.runs)) == [name]
    assert "AM.png" in sdk(text.decode())
