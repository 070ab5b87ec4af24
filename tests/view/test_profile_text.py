"""The text of a profile, as it is recorded and as people write it."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cas.errors import InputError
from fsmount.view.profiles import lines
from fsmount.view.profiles.lines import Line, Need, format_line, format_profile, parse_profile

PIECES = [
    *(bytes([byte]) for byte in b"a*?[]\\#!\"' \t\r\n.:x0\x1a\x7f\xff"),
    *(text.encode() for text in ("**", "é", "\ufeff", "\xa0", "\u2028", "version: 2", "List :")),
    b"bytes 0-1:",
]
NAMES = st.lists(st.sampled_from(PIECES), min_size=1, max_size=4).map(b"".join)
PATHS = st.lists(NAMES.filter(lambda name: name not in (b".", b"..")), max_size=3).map(tuple)
NEEDS = st.sampled_from([*((need, ()) for need in Need), (Need.CONTENT, ((0, 1), (5, 2**40)))])


@given(st.lists(st.tuples(PATHS, NEEDS), min_size=5, max_size=20))
def test_any_name_is_read_as_it_was_written(given):
    text = format_profile(format_line(b"/".join(names), *need) for names, need in given)
    assert text.decode().replace("\n", "").isprintable()
    assert parse_profile(text, "p") == [Line(names, *need) for names, need in given]


def test_it_may_be_typed_loosely():
    text = (
        "\n  # note\nVersion : 1\n ./a//b \t\n/a/\nLIST:a\n\ufeffversion: 1\nBytes 0 - 9, 20-29: c"
    )
    assert parse_profile(text.encode(), "p") == [
        Line((b"a", b"b")),
        Line((b"a",)),
        Line((b"a",), Need.LIST),
        Line((b"c",), ranges=((0, 10), (20, 30))),
    ]


@pytest.mark.parametrize(
    ("glob", "matched", "others"),
    [
        ("*.h", [".h", "a\n.h", ".a.h"], ["a.H", "a.hh"]),
        ("?", ["é"], ["ab"]),
        ("[^a]\\*[!b]", ["b*a"], ["a*a", "bxa", "b*b"]),
        ("[id].tsx", ["[id].tsx", "i.tsx"], ["id.tsx"]),
        ("*a" * 40 + "b", ["a" * 40 + "b"], ["a" * 255]),
    ],
)
def test_globs(glob, matched, others):
    [line] = parse_profile(glob.encode(), "p")
    assert [name for name in matched + others if line.names[0].matches(name.encode())] == matched


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"version: 2", "upgrade fsmount"),
        (b"version: one", "is not a version"),
        (b"src\\new.c", "put / between names"),
        (b"../x", "may not have '..'"),
        (b"a/.\\./x", "a name that no file can have"),
        (b"a\\x2fb", "a name that no file can have"),
        (b"a\\x00*", "a name that no file can have"),
        (b"!x", "cannot be left out"),
        (b'"a b"', "without quotes"),
        (b"list:", "a path must follow"),
        (b"bytes 9-1: a", "a first and a last byte"),
        (b"a\0b", "NUL"),
        (b"x" * 40_000, "longer than the limit"),
    ],
    ids=lambda each: each[:20],
)
def test_a_mistake_is_refused_with_its_line(text, cause):
    with pytest.raises(InputError, match=f"^p, line 3: .*{cause}"):
        parse_profile(b"a\n\n" + text, "p")


def test_limits_hold_for_reading_and_for_writing(monkeypatch):
    with pytest.raises(InputError, match="line 1001: at most 1,000"):
        parse_profile(b"*\n" * 1001, "p")
    monkeypatch.setattr(lines, "MAX_PATHS", 3)
    with pytest.raises(InputError, match=r"line 4: .* at most 3 paths"):
        parse_profile(b"a\n" * 4, "p")
    assert len(parse_profile(format_profile([b"x" * 40_000 + b"\n", *[b"a\n"] * 4]), "p")) == 3
