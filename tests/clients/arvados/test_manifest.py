"""The manifest grammar."""

import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cas.clients.arvados.locator import format_locator, portable_data_hash
from cas.clients.arvados.manifest import Manifest, files_of
from cas.clients.arvados.services import Service, rendezvous_order
from cas.digest import MD5
from cas.errors import InputError
from tests.support.environment import shared_file
from tests.support.fake_keep import escape, locator

FOO = locator(b"foo")


def contents(text):
    files, directories = {}, []
    pending = [(b"", Manifest(text).root)]
    for prefix, folder in pending:
        files |= {prefix + name: extents for name, extents in files_of(folder.runs).items()}
        directories += [prefix + name for name in folder.folders]
        pending += [(prefix + name + b"/", below) for name, below in folder.folders.items()]
    return files, directories


def test_the_outside_cases():
    cases = json.loads(shared_file("data/keep-manifests.json").read_text())
    assert cases
    for case in cases:
        text = case["manifest"].encode()
        if not case["valid"]:
            with pytest.raises(InputError, match=r"^line \d+: "):
                Manifest(text)
            continue
        files, directories = contents(text)
        assert {path.decode(): each.size for path, each in files.items()} == case["files"], case[
            "why"
        ]
        assert sorted(map(bytes.decode, directories)) == sorted(case["dirs"]), case["why"]
        assert format_locator(portable_data_hash(text)) == case["pdh"], case["why"]


@pytest.mark.parametrize(
    ("written", "path"),
    [
        (rb"\303\251", "é".encode()),
        (rb"\\", b"\\"),
        (rb"\444", rb"\444"),
        ("\u00a0".encode(), "\u00a0".encode()),
        (b"a//b", b"a/b"),
        (rb"a\057b", b"a/b"),
    ],
)
def test_disputed_names_are_read_as_the_go_sdk_does(written, path):
    assert list(contents(b". %b 0:3:%b\n" % (FOO, written))[0]) == [path]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b". FOO 1:3:a\n", "ends past the 3 bytes"),
        (b". acbd18db4cc2f85cedef654fccc4a4d8 0:3:a\n", "block locator"),
        (b". acbd18db4cc2f85cedef654fccc4a4d8+67108865 0:3:a\n", "larger than 64 MiB"),
        (b". FOO 0:3:a", "no newline"),
        (b".  FOO 0:3:a\n", "doubled"),
        (b". FOO 0:3:..\n", "not a valid name"),
        (b". FOO 0:3:../a\n", "not a valid name"),
        (b". FOO 0:3:\\056\\056\\057a\n", "not a valid name"),
        (b"./.. FOO 0:3:a\n", "not a valid name"),
        (b". FOO 0:3:a\\000\n", "not a valid name"),
        (b". FOO 0:3:.\n", "not a valid name"),
        (b"/etc FOO 0:3:a\n", "does not start with"),
        (b". FOO 0:3:a b\n", "'b' is not a file token"),
        (b". FOO 0:3:first\n", "both a file and a directory"),
        (b". FOO 0:3:" + b"d/" * 1025 + b"f\n", "nested deeper"),
        (b". FOO 0:" + b"9" * 5000 + b":a\n", "not a file token"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_names_its_line_and_cause(line, cause):
    with pytest.raises(InputError, match=f"^line 2: .*{cause}"):
        Manifest((b"./first FOO 0:3:f\n" + line).replace(b"FOO", FOO))


@given(st.data())
def test_a_file_is_its_tokens_end_to_end(data):
    text, blocks, expected = b"", {}, {}
    for _ in range(data.draw(st.integers(1, 4))):
        stream = data.draw(st.sampled_from([b".", b"./d", b"./d/e f"]))
        own = data.draw(st.lists(st.binary(max_size=4), min_size=1, max_size=4))
        blocks |= {MD5.digest_of(block): block for block in own}
        text += b" ".join([escape(stream), *map(locator, own)])
        for name in data.draw(st.lists(st.sampled_from([b"a", b"b:\\", b"d/a"]), min_size=1)):
            start, end = sorted(data.draw(st.integers(0, len(b"".join(own)))) for _ in range(2))
            text += b" %d:%d:%b" % (start, end - start, escape(name))
            path = (stream + b"/" + name)[2:]
            expected[path] = expected.get(path, b"") + b"".join(own)[start:end]
        text += b"\n"
    assert expected == {
        path: b"".join(blocks[blob][at:][:size] for blob, at, size in each.between(0, each.size))
        for path, each in contents(text)[0].items()
    }


@given(
    st.lists(st.sampled_from([b".", b"/", b" ", b"\n", b"\\", b"056", b"0:3:", b"0:0:", FOO, b"a"]))
)
def test_any_text_is_refused_or_stays_inside_its_tree(pieces):
    with suppress(InputError):
        files, directories = contents(b". %b 0:0:" % FOO + b"".join(pieces) + b"\n")
        for path in (*files, *directories):
            assert not {b"", b".", b".."} & set(path.split(b"/"))


@pytest.mark.parametrize(
    ("block", "order"),
    [
        ("10eab6008d5642cf42abd2aa41f847cb", "3eab2d5fc9681074"),
        ("9a25b027482b37e047104e2e532cabae", "097dba52e648f1c3"),
    ],
)
def test_rendezvous_order(block, order):
    services = [Service(f"zzzzz-bi6l4-{number:015x}", "") for number in range(16)]
    assert (
        "".join(each.uuid[-1] for each in rendezvous_order(MD5.parse(block, 1), services)) == order
    )
